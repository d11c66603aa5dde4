"""Learning a policy from data in any units: scaling, estimators, validation and metrics."""
