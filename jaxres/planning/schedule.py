"""Controls against time."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxres.errors import InputError, suggest
from jaxres.files import PathLike
from jaxres.plant import Control


@dataclass(frozen=True)
class Action:
    """One control moved at one time. As text, it is an order to the operator."""

    time: float
    control: Control
    before: float
    after: float

    def __str__(self) -> str:
        control, rises = self.control, self.after > self.before
        if control.kind == "valve" and self.after in (control.low, control.high):
            return f"{'open' if rises else 'close'} {control.name}"
        verb = ("speed up" if rises else "slow") if control.kind == "pump" else "set"
        return f"{verb} {control.name} from {self.before:.6g} to {self.after:.6g}"


@dataclass(frozen=True, eq=False)
class Schedule:
    """Rows of `values`, one for each of `controls`, each held from its `time` until the next.

    `initial` is the setting that the first row departs from.

    >>> import jaxres
    >>> from jaxres.planning import Schedule
    >>> plant = jaxres.load("fuel")
    >>> schedule = Schedule.of_changes(plant.controls, {60: {"valve_8": 1, "valve_6": 0}})
    >>> [(action.time, str(action)) for action in schedule.actions]
    [(60.0, 'open valve_8'), (60.0, 'close valve_6')]
    """

    controls: tuple[Control, ...]
    time: Float[np.ndarray, " rows"]
    values: Float[np.ndarray, "rows controls"]
    initial: Float[np.ndarray, " controls"]

    def __post_init__(self) -> None:
        for key in ("time", "values", "initial"):
            object.__setattr__(self, key, np.array(getattr(self, key), dtype=float))
        shape = (len(self.time), len(self.controls))
        if not len(self.time) or self.values.shape != shape or self.initial.shape != shape[1:]:
            raise InputError("a schedule needs at least one time, and every control at each")
        if not (np.isfinite(self.time).all() and np.isfinite(self.values).all()):
            raise InputError("a schedule's times and values must be finite numbers")
        if (np.diff(self.time) <= 0).any():
            raise InputError("a schedule's times must rise")

    @classmethod
    def of_changes(
        cls, controls: tuple[Control, ...], changes: Mapping[float, Mapping[str, float]]
    ) -> "Schedule":
        """The nominal controls from time 0, with the named ones changed at each time."""
        setting = {control.name: control.nominal for control in controls}
        initial, rows = list(setting.values()), []
        times = sorted({0.0, *changes})
        for time in times:
            for name in changes.get(time, {}).keys() - setting.keys():
                raise InputError(f"the model has no control {name!r}{suggest(name, setting)}")
            setting.update(changes.get(time, {}))
            rows.append(list(setting.values()))
        return cls(controls, np.array(times), np.array(rows), np.array(initial))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(control.name for control in self.controls)

    @property
    def actions(self) -> tuple[Action, ...]:
        """Every change. At one instant, valves open first and close last, so that flow goes on."""
        before = np.vstack([self.initial, self.values[:-1]])
        actions = [
            Action(float(self.time[row]), self.controls[column], *map(float, pair))
            for row, column in np.argwhere(before != self.values)
            for pair in [(before[row, column], self.values[row, column])]
        ]
        return tuple(sorted(actions, key=_running_order))

    def at(self, time: ArrayLike) -> np.ndarray:
        """The controls in force at each time."""
        rows = self.time.searchsorted(np.asarray(time), "right")
        return np.vstack([self.initial, self.values])[rows]

    def compact(self) -> "Schedule":
        """The same schedule with no row that repeats the one before."""
        new = np.concatenate([[True], (self.values[1:] != self.values[:-1]).any(axis=1)])
        return Schedule(self.controls, self.time[new], self.values[new], self.initial)

    def write(self, path: PathLike) -> None:
        """Write a table of `time` and every control."""
        from jaxres.tables import write_table

        write_table(path, {"time": self.time, **dict(zip(self.names, self.values.T, strict=True))})


def _running_order(action: Action) -> tuple[float, float]:
    valve = action.control.kind == "valve"
    return action.time, np.sign(action.before - action.after) if valve else 0
