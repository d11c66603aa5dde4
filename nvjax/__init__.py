"""Sparse ordering policies for the feature-based newsvendor.

`__init__.pyi` lists the public names. Each is imported on first use, so that commands which need
neither JAX nor scikit-learn start quickly.
"""

import sys
from pathlib import Path

import lazy_loader

from nvjax.moved import MovedModules

sys.meta_path.append(MovedModules())
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# `exact` is installed inside this package, but lies beside it in a clone. Python that is started in
# a clone imports the clone's source, even after `pip install .`, and must find `exact` there too.
_ROOT = Path(__file__).parents[1]
if (_ROOT / "exact" / "mip").is_dir() and (_ROOT / "pyproject.toml").is_file():
    __path__.append(str(_ROOT))
