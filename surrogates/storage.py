"""A surrogate's `.eqx` file: names, ranges, errors and weights. See `container` for its layout."""

import os
from pathlib import Path

import jax
import numpy as np

from jaxres import examples
from jaxres.errors import InputError
from jaxres.files import PathLike
from jaxres.plant import Control, Fault, Sensor
from jaxres.schema import Spec
from surrogates import container
from surrogates.assessment import SensorAccuracy
from surrogates.domain import Domain
from surrogates.plant import Surrogate
from surrogates.recipes import Recipe
from surrogates.regression import Regression
from surrogates.uncertainty import Uncertainty


class _Header(Spec):
    """`true_model` is a bundled model's name, or a path from the file's own folder."""

    true_model: str | None
    controls: tuple[Control, ...]
    faults: tuple[Fault, ...]
    sensors: tuple[Sensor, ...]
    accuracy: tuple[SensorAccuracy, ...]
    recipe: Recipe


def check_path(path: PathLike) -> None:
    """Refuse a name that `jaxres.load` would not open, which also keeps a model from being lost."""
    if Path(path).suffix.lower() != ".eqx":
        raise InputError(f"{path}: a surrogate's name must end in .eqx")
    if Path(path).is_dir():
        raise InputError(f"{path}: cannot be written: it is a folder")


def save(surrogate: Surrogate, path: PathLike) -> None:
    """Write a surrogate to an `.eqx` file, atomically."""
    check_path(path)
    model = surrogate.true_model
    if model is not None and model not in examples.MODELS:
        model = Path(os.path.relpath(model, Path(path).resolve().parent)).as_posix()
    header = _Header(
        true_model=model,
        controls=surrogate.controls,
        faults=surrogate.faults,
        sensors=surrogate.sensors,
        accuracy=surrogate.accuracy,
        recipe=surrogate.recipe,
    )
    container.write(path, header, (surrogate.regression, surrogate.uncertainty))


def load(path: PathLike) -> Surrogate:
    """Open an `.eqx` file, as `jaxres.load` does. Nothing in it is run or unpickled."""
    header, numbers = container.read(path, _Header)
    domain = Domain(header.controls, header.faults, header.sensors)
    domain.check(path)
    if len(header.accuracy) != len(header.sensors):
        raise container.damaged(path, "its errors do not match its sensors")
    if not np.isfinite(numbers).all():
        raise container.damaged(path, "a weight is not a finite number")
    like = (Regression.untrained(domain, header.recipe), Uncertainty.untrained(domain))
    regression, uncertainty = jax.device_put(container.fill(like, numbers, path))
    return Surrogate(
        controls=header.controls,
        faults=header.faults,
        sensors=header.sensors,
        accuracy=header.accuracy,
        recipe=header.recipe,
        true_model=_at_hand(header.true_model, Path(path).resolve()),
        regression=regression,
        uncertainty=uncertainty,
    )


def _at_hand(model: str | None, surrogate: Path) -> str | None:
    if model is None or model in examples.MODELS:
        return model
    path = os.path.normpath(surrogate.parent / model)
    return path if os.path.isfile(path) else None  # noqa: PTH113 (Path's raises on a long name)
