"""What the rules give for the rows of a tidy table: their quantiles of demand."""
