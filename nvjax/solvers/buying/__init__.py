"""The local search under a limit on the price of sources: it buys, drops and exchanges them."""
