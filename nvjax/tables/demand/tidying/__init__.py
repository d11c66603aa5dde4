"""From sales as planners have them to a tidy table, with one row for each series and period."""
