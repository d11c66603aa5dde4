"""Fitting one rule to a table, which may be one series or a sample of many."""
