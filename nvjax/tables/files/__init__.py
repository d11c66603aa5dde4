"""Stage 1: from a file's bytes to a `Table` of typed columns, and from a table back to a file."""
