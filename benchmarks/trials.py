"""Seeded windows of simulated readings with known faults, for tests and benchmarks."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxres.diagnosis import Diagnosis
from jaxres.diagnosis.windows import Rows
from jaxres.plant import Plant, bounds
from jaxres.simulation import simulate
from jaxres.tables import write_table

WINDOW = 10
Truth = dict[str, float]


def random_controls(plant: Plant, rows: int, rng: np.random.Generator) -> np.ndarray:
    """Valves anywhere from a tenth open, and other controls within a quarter of nominal."""
    nominal, (low, high) = plant.control_vector(), bounds(plant.controls)
    valve = np.array([control.kind == "valve" for control in plant.controls])
    ends = np.where(valve, 0.1, 0.75 * nominal), np.where(valve, 1.0, 1.25 * nominal)
    return np.clip(rng.uniform(*ends, (rows, len(nominal))), low, high)


def noisy_rows(
    plant: Plant, controls: np.ndarray, faults: np.ndarray, rng: np.random.Generator
) -> Rows:
    """A log of the plant with these faults, which it does not reveal, one row a second."""
    clean = simulate(plant, controls, faults).sensors
    controls = np.broadcast_to(controls, (len(clean), controls.shape[-1]))
    healthy = np.broadcast_to(plant.fault_vector(), (len(clean), len(plant.faults)))
    readings = clean + plant.noise * rng.normal(size=clean.shape)
    return Rows(np.arange(len(clean), dtype=float), controls, healthy, readings)


def windows_of(plant: Plant, truths: Sequence[Truth], *, steady: bool, seed: int) -> Rows:
    """A window for each set of faults, at nominal controls or at new ones in every row."""
    rng = np.random.default_rng(seed)
    faults = np.repeat([plant.fault_vector(truth) for truth in truths], WINDOW, axis=0)
    controls = plant.control_vector() if steady else random_controls(plant, len(faults), rng)
    return noisy_rows(plant, controls, faults, rng)


def random_truths(names: Sequence[str], count: int, seed: int, at_once: int = 1) -> list[Truth]:
    """Faults drawn as the diagnosis's prior has them, for ranges of 0 to 1."""
    rng = np.random.default_rng(seed)
    picks = (rng.choice(names, at_once, replace=False) for _ in range(count))
    return [{str(name): rng.random() for name in pick} for pick in picks]


class Marks(NamedTuple):
    """Shares of windows. `covered` is of the sizes of those in which the truth is plausible."""

    named: float
    plausible: float
    covered: float
    explained: float
    stated: float  # the mean probability given to the first candidate


def mark(diagnoses: Sequence[Diagnosis], truths: Sequence[Truth]) -> Marks:
    """Mark the windows in which a fault was seen. One that is too small to see is not a miss."""
    seen = [
        (d, t) for d, t in zip(diagnoses, truths, strict=True) if d.best.faults or not d.explained
    ]
    found = [(c, t) for d, t in seen for c in d.plausible if c.faults.keys() == t.keys()]
    inside = [
        c.intervals[n][0] <= size <= c.intervals[n][1] for c, t in found for n, size in t.items()
    ]
    return Marks(
        named=float(np.mean([d.best.faults.keys() == t.keys() for d, t in seen])),
        plausible=len(found) / len(seen),
        covered=float(np.mean(inside)),
        explained=float(np.mean([d.explained for d, _ in seen])),
        stated=float(np.mean([d.best.probability for d, _ in seen])),
    )


def alarm_rate(diagnoses: Sequence[Diagnosis]) -> float:
    """The share of windows that name a fault first, or are not explained."""
    return float(np.mean([bool(found.best.faults) or not found.explained for found in diagnoses]))


def recorded_truths(truth_file: Path, log: str) -> list[Truth]:
    """The faults behind each window of one of the fuel system's simulated logs."""
    windows: dict[str, Truth] = {}
    for row in csv.DictReader(truth_file.read_text().splitlines()):
        if row["log"] == log:
            found = windows.setdefault(row["start"], {})
            if row["fault"] != "none":
                found[row["fault"]] = float(row["value"])
    return list(windows.values())


def columns_of(plant: Plant, rows: Rows) -> dict[str, np.ndarray]:
    """The controls and the sensors in use, to the digits that a historian keeps."""
    names = plant.control_names + plant.sensor_names
    columns = zip(names, [*rows.controls.T, *rows.sensors.T], strict=True)
    kept = {name: column.round(6) for name, column in columns if not np.isnan(column).all()}
    return {"time": rows.time, **kept}


def write_log(plant: Plant, rows: Rows, path: Path) -> Path:
    write_table(path, columns_of(plant, rows))
    return path
