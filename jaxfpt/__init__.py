"""First-passage times in JAX: exact samples, densities, gradients and fits."""

import time as _time

import lazy_loader as _lazy_loader

__version__ = "0.3.0"
_imported_at = _time.time()

# The names are in `__init__.pyi`. Each loads on first use, so that sampling never waits for pandas.
__getattr__, __dir__, _names = _lazy_loader.attach_stub(__name__, __file__)
# `bayes` needs NumPyro and `plots` is slow to load, so `from jaxfpt import *` leaves them out.
__all__ = [name for name in _names if name not in ("bayes", "plots")]
