"""Choosing the columns that rules may read, and measuring what each one saves."""
