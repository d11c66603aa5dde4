"""Defaults that the command line shows in its help, which must not wait for pandas to load."""

# Reading takes about 14 times a text file's size in memory; this much fits a laptop.
MAX_FILE_MB = 200.0
# A log that is summed is read in pieces, and takes about three times its size. It may be this many
# times as large.
LOG_ALLOWANCE = 5
# All the products of 100 terms: more is rarely what a planner meant to ask for.
MAX_GENERATED = 5_000
# 800 MB of float64, which leaves a laptop room for the solver's copies.
MAX_CELLS = 100_000_000
# Unless more are asked for, a rule has at most this many terms, so that a person can read it.
MOST_TERMS = 12
# The share of a series that is scored before the rule is fitted on all of it.
HOLDOUT = 0.25
# How many times a backtest refits within that share.
REFITS = 4
