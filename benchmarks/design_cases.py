"""Simulated logs for the benchmarks of test design and subsystems."""

from collections.abc import Mapping

import numpy as np

import jaxres
from jaxres.diagnosis.windows import Rows
from jaxres.plant import Plant


def logged(
    plant: Plant,
    controls: np.ndarray,
    faults: Mapping[str, float],
    random: np.random.Generator,
    *,
    flows_only: bool = False,
    start: float = 0.0,
) -> tuple[Rows, np.ndarray]:
    """Noisy rows, one a second, with these hidden faults; and the readings without their noise."""
    true = jaxres.simulate(plant, controls, plant.fault_vector(faults)).sensors
    readings = true + plant.noise * random.normal(size=true.shape)
    if flows_only:
        readings[:, [sensor.kind != "flow" for sensor in plant.sensors]] = np.nan
    known = np.tile(plant.fault_vector(), (len(controls), 1))
    return Rows(start + np.arange(len(controls), dtype=float), controls, known, readings), true


def held(plant: Plant, rows: int) -> np.ndarray:
    """The nominal controls, row after row."""
    return np.tile(plant.control_vector(), (rows, 1))


def moving(plant: Plant, rows: int, random: np.random.Generator) -> np.ndarray:
    """Valves anywhere from 0.1 to 0.9, and pumps within a third of their nominal speed."""
    valves = np.array([control.kind == "valve" for control in plant.controls])
    shape = rows, len(valves)
    speeds = plant.control_vector() * random.uniform(2 / 3, 4 / 3, shape)
    return np.where(valves, random.uniform(0.1, 0.9, shape), speeds)
