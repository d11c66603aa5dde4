"""Estimators, metrics, sweeps, cross-validation and policies trained by gradient."""
