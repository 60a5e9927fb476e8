"""The closed loop: messages, buses, the three services and a simulated plant.

Names are loaded on first use, so that a client that only needs the messages never loads JAX.
"""

from importlib import import_module
from typing import Any

_HOMES = {"Run": "record", "run": "loop"}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxres.runtime' has no attribute {name!r}")
    return getattr(import_module(f"jaxres.runtime.{_HOMES[name]}"), name)
