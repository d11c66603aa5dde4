"""What a user should hear about a table's demand before anything is fitted to it."""
