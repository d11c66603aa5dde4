"""Stage 2: from a table to demand by series and period, with its closed periods and its history."""
