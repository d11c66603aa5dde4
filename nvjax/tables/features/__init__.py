"""Stage 3: from a series' demand to its `CandidateFeatures`, and the recipe that computes them."""
