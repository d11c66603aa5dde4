"""The tests. Without this file, an installed package that is called `tests` would hide them."""
