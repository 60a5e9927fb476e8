"""Any FMU as a Plant, and Modelica to FMU.

Worker processes import this package, so its names are loaded on first use: they never load JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
