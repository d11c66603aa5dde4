"""Fits whose coefficients must stay within a `Box`."""
