"""Any FMU as a Plant, and Modelica to FMU.

Worker processes import this package, so its names are loaded on first use: they never load JAX.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "FmuPlant": "plant",
    "Validation": "validation",
    "export_fmu": "export",
    "export_modelica": "export",
    "fmu_plant": "export",
    "validate": "validation",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxres.fmi' has no attribute {name!r}")
    return getattr(import_module(f"jaxres.fmi.{_HOMES[name]}"), name)
