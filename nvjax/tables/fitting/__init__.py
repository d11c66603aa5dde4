"""Stage 4: from candidate features to a `Rule` for each series, with its held-out score."""
