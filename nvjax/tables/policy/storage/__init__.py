"""Saving a policy as a file or a folder, and reading it again."""
