"""What a test may not do, as plain data."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from jaxres.errors import InputError, suggest
from jaxres.plant import Plant

EXTRA_LOSS = 0.1
"""The usual limit on the extra flow that a test loses, as a share of the whole demand."""


class MissionLike(Protocol):
    """What test design reads of a `Mission`. Its faults are not among these."""

    @property
    def lines(self) -> Sequence[Any]: ...
    @property
    def tolerance(self) -> float: ...
    @property
    def actions(self) -> Any: ...
    def check(self, plant: Plant) -> None: ...


@dataclass(frozen=True, kw_only=True)
class Safeguards:
    """Limits that hold at every step of a test, under every plausible candidate.

    Attributes:
        bands: the lowest and highest reading of some sensors. An end may be infinite.
        supplies, deliveries: flow sensors. What the first read and the second do not is lost.
        extra_loss: how much more may be lost than at the present settings, as a flow.
        fixed: controls that stay as they are.
        ranges: narrower ranges for some controls.
        levels: the only values that some controls can take.
        drift: how far a fault may move while the test runs, as a share of its range.

    >>> import jaxres
    >>> from jaxres.planning import read_mission
    >>> Safeguards.of(read_mission("linear-leak"), jaxres.load("fuel")).bands
    {'flow_7': (0.7, 1.3), 'flow_8': (0.7, 1.3)}
    """

    bands: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    supplies: Sequence[str] = ()
    deliveries: Sequence[str] = ()
    extra_loss: float = math.inf
    fixed: Sequence[str] = ()
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    levels: Mapping[str, Sequence[float]] = field(default_factory=dict)
    drift: float = 0.0

    @classmethod
    def of(
        cls, mission: MissionLike, plant: Plant, *, extra_loss: float = EXTRA_LOSS
    ) -> "Safeguards":
        """A mission's bands, ranges and fixed controls. `extra_loss` is a share of its demand."""
        mission.check(plant)
        actions, lines, tolerance = mission.actions, mission.lines, mission.tolerance
        pumps = [control.name for control in plant.controls if control.kind == "pump"]
        ranges = dict.fromkeys(pumps, actions.pump_range) if actions.pump_range else {}
        return cls(
            bands={
                line.delivery: (line.demand * (1 - tolerance), line.demand * (1 + tolerance))
                for line in lines
            },
            supplies=tuple(dict.fromkeys(line.supply for line in lines)),
            deliveries=tuple(line.delivery for line in lines),
            extra_loss=extra_loss * sum(line.demand for line in lines),
            fixed=tuple(actions.fixed),
            ranges=ranges
            | {name: own.range for name, own in actions.controls.items() if own.range},
        )

    def check(self, plant: Plant) -> None:
        """Refuse a name that this plant does not have, and limits that contradict themselves."""
        _known([*self.bands, *self.supplies, *self.deliveries], plant.sensor_names, "sensor")
        _known([*self.fixed, *self.ranges, *self.levels], plant.control_names, "control")
        for name, (low, high) in self.bands.items():
            if not low < high:
                raise InputError(f"the band of {name} must rise, not go from {low:g} to {high:g}")
        for control in plant.controls:
            low, high = self.ranges.get(control.name, (control.low, control.high))
            if not max(low, control.low) <= min(high, control.high):
                raise InputError(
                    f"the range {low:g} to {high:g} is outside that of {control.name}, "
                    f"{control.low:g} to {control.high:g}"
                )
            levels = self.levels.get(control.name, [control.low])
            if not len(levels) or not all(control.low <= one <= control.high for one in levels):
                raise InputError(
                    f"{control.name} needs levels from {control.low:g} to {control.high:g}"
                )
        if not self.extra_loss >= 0:
            raise InputError(f"the extra loss must be 0 or more, not {self.extra_loss:g}")
        if not 0 <= self.drift <= 1:
            raise InputError(f"drift must lie between 0 and 1, not {self.drift:g}")


def _known(names: Iterable[str], known: Sequence[str], noun: str) -> None:
    for name in sorted(set(names) - set(known)):
        raise InputError(f"the model has no {noun} {name!r}{suggest(name, known)}")
