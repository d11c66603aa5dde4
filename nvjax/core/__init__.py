"""The problem, its solution, the losses and the dual bounds. Everything else builds on these."""
