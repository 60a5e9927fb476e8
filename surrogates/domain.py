"""The part of a plant that a surrogate stands for, and its inputs as a network sees them."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from jaxres import limits
from jaxres.errors import InputError, suggest
from jaxres.plant import Control, Fault, Plant, Sensor, bounds

MOST_INPUTS = 256
MOST_SENSORS = 128
_ROUNDING = 1e-6  # of an input's size: what single precision may add at the end of its range

Patterns = str | Sequence[str]
_Input = TypeVar("_Input", Control, Fault)
_Named = TypeVar("_Named", Fault, Sensor)


@dataclass(frozen=True)
class Domain:
    """Controls and faults whose ranges are those of the training, and the sensors that are learnt.

    A *point* holds the `varied` inputs, each scaled to run from 0 to 1. A stuck fault is not among
    them: it takes the place of its control. The methods take NumPy or JAX arrays.
    """

    controls: tuple[Control, ...]
    faults: tuple[Fault, ...]
    sensors: tuple[Sensor, ...]

    @classmethod
    def of(
        cls,
        plant: Plant,
        *,
        ranges: Mapping[str, tuple[float, float]] | None = None,
        faults: Patterns = "*",
        sensors: Patterns = "*",
    ) -> "Domain":
        """A plant's domain, with narrower `ranges` and fewer faults and sensors, all by pattern."""
        wanted = _ranges_by_name([*plant.controls, *plant.faults], ranges or {})
        # An EPANET model accepts demands a hundred times the usual, and has thousands of them.
        if hasattr(plant, "water_network"):
            held = {c.name: (c.nominal,) * 2 for c in plant.controls if c.kind == "condition"}
            wanted = held | wanted
        controls = {c.name: _narrowed(c, wanted.get(c.name)) for c in plant.controls}
        kept = []
        for fault in _picked(plant.faults, faults, "fault"):
            fault = _narrowed(fault, wanted.get(fault.name))
            if control := controls.get(fault.overrides or ""):
                low, high = max(fault.low, control.low), min(fault.high, control.high)
                fault = dataclasses.replace(fault, low=low, high=high)
            if fault.low < fault.high:
                kept.append(fault)
        domain = cls(
            tuple(controls.values()), tuple(kept), _picked(plant.sensors, sensors, "sensor")
        )
        domain.check("the model")
        return domain

    def check(self, source: object) -> None:
        """Refuse what cannot be learnt."""
        if not self.varied or not self.sensors:
            raise InputError(f"{source}: a surrogate needs a sensor and an input that varies")
        remedy = "choose with --faults, or hold controls with --range NAME=VALUE"
        limits.enforce(len(self.varied), MOST_INPUTS, "varying inputs", source, remedy)
        limits.enforce(len(self.sensors), MOST_SENSORS, "sensors", source, "choose with --sensors")
        for entry in self.inputs:
            if not 0 <= entry.high - entry.low < math.inf:
                raise InputError(f"{source}: {entry.name} needs a finite range, from low to high")
        for sensor in self.sensors:
            if not sensor.noise > 0:
                raise InputError(f"{source}: the noise of {sensor.name} must be above 0")
        for names in ([e.name for e in self.inputs], [s.name for s in self.sensors]):
            if len(set(names)) < len(names):
                raise InputError(f"{source}: a name is used twice")

    @property
    def inputs(self) -> tuple[Control | Fault, ...]:
        return (*self.controls, *self.faults)

    @functools.cached_property
    def overridden(self) -> dict[int, int]:
        """The column of each stuck fault among the inputs, by that of its control."""
        controls = {control.name: column for column, control in enumerate(self.controls)}
        faults = enumerate(self.faults, len(self.controls))
        return {controls[f.overrides]: column for column, f in faults if f.overrides in controls}

    @functools.cached_property
    def columns(self) -> np.ndarray:
        """Where the varied inputs are among all."""
        stuck, numbered = set(self.overridden.values()), enumerate(self.inputs)
        return np.array([at for at, e in numbered if e.low < e.high and at not in stuck], int)

    @property
    def varied(self) -> tuple[Control | Fault, ...]:
        inputs = self.inputs
        return tuple(inputs[column] for column in self.columns)

    @property
    def nominal(self) -> Float[np.ndarray, " inputs"]:
        return np.array([entry.nominal for entry in self.inputs], dtype=float)

    @functools.cached_property
    def extent(self) -> tuple[np.ndarray, np.ndarray]:
        """Each varied input's value at 0, and its span. A fault's nominal value is always in it."""
        (low, high), nominal = bounds(self.varied), self.nominal[self.columns]
        low, high = np.minimum(low, nominal), np.maximum(high, nominal)
        return low, high - low

    @property
    def zero(self) -> Float[np.ndarray, " varied"]:
        """The point where each input is nearest to zero: a valve shuts and a pump reverses."""
        low, span = self.extent
        return np.clip(-low / span, 0, 1)

    def points(self, inputs: Any) -> Any:
        """The points of some rows of inputs."""
        xp, (low, span) = inputs.__array_namespace__(), self.extent
        sources = np.array([self.overridden.get(column, column) for column in self.columns])
        stuck, set_to = inputs.T[sources], inputs.T[self.columns]  # whole rows are quick to gather
        values = xp.where(stuck != self.nominal[sources, None], stuck, set_to)
        return ((values - low[:, None]) * (1 / span[:, None])).T

    def inputs_at(self, points: np.ndarray) -> np.ndarray:
        """Rows of inputs, with nothing stuck, for some points."""
        (low, span), inputs = self.extent, np.tile(self.nominal, (len(points), 1))
        inputs[:, self.columns] = np.clip(low + span * points, low, low + span)
        return inputs

    def covers(self, inputs: Any) -> Any:
        """For each input and then each row, whether the training covered its value."""
        low, high, nominal = (part[:, None] for part in (*bounds(self.inputs), self.nominal))
        slack, values = _ROUNDING * np.maximum(abs(low), abs(high)), inputs.T
        return ((values >= low - slack) & (values <= high + slack)) | (values == nominal)


def _matches(pattern: str, names: Sequence[str], noun: str) -> list[str]:
    found = [pattern] if pattern in names else [n for n in names if fnmatchcase(n, pattern)]
    if not found and pattern != "*":
        raise InputError(f"no {noun} matches {pattern!r}{suggest(pattern, names)}")
    return found


def _picked(entries: Sequence[_Named], patterns: Patterns, noun: str) -> tuple[_Named, ...]:
    names, chosen = [entry.name for entry in entries], set()
    for text in [patterns] if isinstance(patterns, str) else patterns:
        for pattern in [text] if text in names else text.split(","):
            chosen.update(_matches(pattern.strip(), names, noun))
    return tuple(entry for entry in entries if entry.name in chosen)


def _ranges_by_name(
    inputs: Sequence[Control | Fault], ranges: Mapping[str, tuple[float, float]]
) -> dict[str, tuple[float, float]]:
    names = [entry.name for entry in inputs]
    return {
        name: ends
        for pattern, ends in ranges.items()
        for name in _matches(pattern, names, "control or fault")
    }


def _narrowed(entry: _Input, ends: tuple[float, float] | None) -> _Input:
    if ends is None:
        return entry
    low, high = map(float, ends)
    if not entry.low <= low <= high <= entry.high:
        raise InputError(
            f"{entry.name}: {low:g} to {high:g} is not a range within the model's, "
            f"{entry.low:g} to {entry.high:g}"
        )
    if isinstance(entry, Control) and not low <= entry.nominal <= high:
        # A table with no column for a control means its nominal value.
        raise InputError(f"{entry.name}: the range must hold the nominal value, {entry.nominal:g}")
    return dataclasses.replace(entry, low=low, high=high)
