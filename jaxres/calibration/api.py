"""`calibrate`: from a model and a healthy log to a model that knows what it does not know."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxres.batching import Progress
from jaxres.calibration import knobs as knob_sets
from jaxres.calibration.fit import Fit, Linearisation, fit, telling_unknowns
from jaxres.calibration.noise import Strays
from jaxres.calibration.saving import save
from jaxres.errors import InputError
from jaxres.files import PathLike
from jaxres.hydraulics import NetworkPlant
from jaxres.plant import Plant, bounds
from jaxres.precision import float64
from jaxres.tables import bind, read_log

_MOST_ROWS = 5000
_PROBES = 128
_SURPRISING = 4.0  # prior standard deviations
_NOISIER = 3.0


class Change(NamedTuple):
    """A fitted change and its standard deviation: a share of the old value if `relative`."""

    change: float
    deviation: float
    relative: bool


@dataclass(frozen=True, eq=False)
class Calibrated:
    """The fitted `plant`, the `changes` by name, and each sensor's RMS error before and after."""

    plant: NetworkPlant
    changes: dict[str, Change]
    errors: dict[str, tuple[float, float]]
    notes: tuple[str, ...]

    def write(self, path: PathLike) -> None:
        """Save a `.toml` file that loads as this plant."""
        save(self.plant, path)


@float64
def calibrate(
    plant: Plant,
    log: Any,
    *,
    parameters: str | Sequence[str] = "*",
    spread: float = 0.1,
    progress: Progress | None = None,
) -> Calibrated:
    """Fit resistances, pump curves, boundary pressures, sensor offsets and noise to a healthy log.

    `parameters` picks what is fitted, by name or shell pattern. `spread` is the prior's standard
    deviation, as a share of each value. What the log leaves unknown stays in the plant, and
    `diagnose` allows for it.

    >>> import jaxres
    >>> from jaxres.examples import DEMO_LOG
    >>> log = jaxres.read_log(DEMO_LOG)
    >>> healthy = {name: column[:400] for name, column in log.columns.items()}
    >>> result = jaxres.calibrate(jaxres.load("fuel"), healthy)
    >>> abs(result.changes["inlet_1.resistance"].change) < 0.02
    True
    """
    if not isinstance(plant, NetworkPlant):
        raise InputError("only a network or an EPANET model has parameters to calibrate")
    if not 0 < spread <= 1:
        raise InputError(f"spread must be above 0 and at most 1, not {spread:g}")
    rows = bind(read_log(log), plant)
    read = np.flatnonzero(~np.isnan(rows.sensors).all(axis=1))
    if not len(read):
        raise InputError(f"{rows.source}: there is no reading of any of the model's sensors")
    strays = Strays(plant)
    count = int(min(len(read), _MOST_ROWS, strays.most_rows))
    taken = read[np.linspace(0, len(read) - 1, count).astype(int)]
    controls, faults = rows.controls[taken], rows.faults[taken]

    patterns = [parameters] if isinstance(parameters, str) else parameters
    names, knobs = knob_sets.choose(plant, patterns, spread)
    model = Linearisation(dataclasses.replace(plant, loadings=None), knobs)

    def strays_at(settings: np.ndarray) -> np.ndarray | None:
        return strays.at(knobs.turned(plant.values, settings), controls, faults)

    found = fit(model, controls, faults, rows.sensors[taken], plant.noise, strays_at, progress)
    unknowns = telling_unknowns(model, found, *_probes(plant, controls))
    values, push = jax.linearize(lambda turns: knobs.turned(plant.values, turns), found.settings)
    loadings = np.asarray(jax.vmap(push, in_axes=1, out_axes=1)(unknowns))

    counts = np.isfinite(found.residuals).sum(axis=0)
    # Noise that was measured too low raises false alarms, so it is taken one error higher.
    noise = np.where(counts, found.noise * (1 + (2 * found.readings + 1) ** -0.5), plant.noise)
    sensors = tuple(
        dataclasses.replace(sensor, noise=float(level))
        for sensor, level in zip(plant.sensors, noise, strict=True)
    )
    fitted = dataclasses.replace(
        plant,
        values=np.asarray(values),
        sensors=sensors,
        loadings=loadings if loadings.size else None,
    )
    errors = {
        name: (_rms(found.first_residuals[:, at]), _rms(found.residuals[:, at]))
        for at, name in enumerate(plant.sensor_names)
        if counts[at]
    }
    notes = rows.notes + _doubts(plant, names, found, rows.source)
    if len(taken) < len(read):
        notes += (f"{rows.source}: {len(taken):,} evenly spaced rows of {len(read):,} were used",)
    return Calibrated(fitted, _changes(names, knobs, found), errors, notes)


def _rms(residuals: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(residuals**2)))


def _probes(plant: Plant, logged: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the model will be used: the log's settings and others, with and without a fault."""
    rng = np.random.default_rng(0)
    controls = logged[rng.integers(len(logged), size=_PROBES)]
    free = np.array([control.kind != "condition" for control in plant.controls], bool)
    drawn = rng.uniform(*bounds(plant.controls), controls.shape)
    controls = np.where(
        free & (np.arange(_PROBES) % 2 == 1)[:, None], (controls + drawn) / 2, controls
    )
    faults = np.tile(plant.fault_vector(), (_PROBES, 1))
    for row in faults[: _PROBES // 2] if plant.faults else ():
        at = rng.integers(len(row))
        row[at] = rng.uniform(plant.faults[at].low, plant.faults[at].high)
    return controls, faults


def _changes(names: list[str], knobs: knob_sets.Knobs, found: Fit) -> dict[str, Change]:
    changes = {}
    _, first = np.unique(knobs.knob, return_index=True)
    deviations = np.linalg.norm(found.root, axis=1).tolist()
    columns = (knobs.factor[first].tolist(), knobs.step[first].tolist(), found.settings.tolist())
    for name, deviation, factor, step, setting in zip(names, deviations, *columns, strict=True):
        change = step * setting if step else float(np.expm1(factor * setting))
        changes[name] = Change(change, (step or factor) * deviation, relative=not step)
    return changes


def _doubts(plant: Plant, names: list[str], found: Fit, source: str) -> tuple[str, ...]:
    """Signs that the log was not healthy, which the fit would otherwise swallow."""
    notes = []
    far = [
        name for name, turn in zip(names, found.settings, strict=True) if abs(turn) > _SURPRISING
    ]
    noisy = [
        s.name
        for s, level in zip(plant.sensors, found.noise, strict=True)
        if level > _NOISIER * s.noise
    ]
    for listed, finding in (
        (far, "moved far past the prior"),
        (noisy, "fit far worse than the stated noise"),
    ):
        if listed:
            shown = ", ".join(listed[:6]) + (f" and {len(listed) - 6} more" if listed[6:] else "")
            notes.append(f"{source}: {shown} {finding}: is the log healthy, and the model right?")
    if found.outliers:
        notes.append(f"{source}: {found.outliers:,} readings were left out as outliers")
    return tuple(notes)
