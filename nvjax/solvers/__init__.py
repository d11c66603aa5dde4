"""Selection methods, one a file, and the entry point that drives them."""
