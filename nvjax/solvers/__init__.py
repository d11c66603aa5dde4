"""The heuristic selection methods, one a file, and the `Solver` class that all methods extend."""
