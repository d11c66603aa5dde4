"""Choosing gamma, the number of features or the Lasso's penalty by cross-validation."""
