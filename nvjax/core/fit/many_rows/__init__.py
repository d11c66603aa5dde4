"""Fits and bounds on many rows, at less cost than the interior point method on all of them."""
