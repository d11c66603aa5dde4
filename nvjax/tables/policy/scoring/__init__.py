"""Scoring a policy's orders beside the formula's, on rows whose demand is known."""
