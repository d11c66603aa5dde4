"""The command line: commands, progress and the report."""
