"""The steps that selection methods are built from."""
