"""Neural Plants: a fast, differentiable stand-in for any other Plant.

The names in `__all__` are the public API. They are imported on first use, so that the command line
starts without JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
