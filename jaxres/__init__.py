"""Diagnosis, test design, prognosis and reconfiguration of fluid networks, in JAX.

The names in `__all__` are the public API; every other module is internal. They are imported on
first use, so that `import jaxres` costs nothing and changes no JAX setting.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "InputError": "errors",
    "Plant": "plant",
    "load": "loading",
    "read_log": "tables",
    "simulate": "simulation",
    "diagnose": "diagnosis",
    "design_test": "diagnosis.design",
    "with_biases": "bias",
    "calibrate": "calibration",
    "prognose": "prognostics",
    "read_mission": "planning",
    "plan": "planning",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxres' has no attribute {name!r}")
    return getattr(import_module(f"jaxres.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
