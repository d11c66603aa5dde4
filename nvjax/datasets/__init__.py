"""The paper's synthetic demand, and real demand to try the library on."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
