"""Stage 2: from a table to a `DemandSeries` for each series, with its periods and its history."""
