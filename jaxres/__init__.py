"""Diagnosis, test design, prognosis and reconfiguration of fluid networks, in JAX.

docs/api.md lists the public API. The names here, which are in `__init__.pyi`, are imported on first
use, so that `import jaxres` costs nothing and changes no JAX setting.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
