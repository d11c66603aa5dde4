"""Which supports are allowed: a number of features, and a limit on the price of their sources."""
