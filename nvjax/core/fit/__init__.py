"""The best policy on given features: exact, smoothed, and their derivatives."""
