"""Neural Plants: a fast, differentiable stand-in for any other Plant.

The names in `__all__` are the public API. They are imported on first use, so that the command line
starts without JAX.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "Recipe": "recipes",
    "Surrogate": "plant",
    "Training": "training",
    "load": "storage",
    "save": "storage",
    "train": "training",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'surrogates' has no attribute {name!r}")
    return getattr(import_module(f"surrogates.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
