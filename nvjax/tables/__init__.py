"""From a table of past demand to orders: fit a policy on a DataFrame, save it, and use it."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
