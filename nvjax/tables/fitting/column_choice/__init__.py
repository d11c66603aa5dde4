"""Choosing the columns that rules may read, and recording what became of each."""
