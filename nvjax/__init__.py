"""Sparse ordering policies for the feature-based newsvendor.

`__init__.pyi` lists the public names. Each is imported on first use, so that commands which need
neither JAX nor scikit-learn start quickly.
"""

import sys

import lazy_loader

from nvjax.moved import MovedModules

sys.meta_path.append(MovedModules())
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
