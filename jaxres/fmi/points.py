"""The operating points on which a model is compared with an FMU."""

from collections.abc import Sequence

import numpy as np

from jaxres.plant import Control, Fault, Plant, bounds

_CORNER_SHARE = 0.3
_FAULTS_AT_ONCE = 2


def random_points(
    plant: Plant, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Controls from all over their ranges, with a few faults at a time."""
    controls = random.uniform(*bounds(plant.controls), (count, len(plant.controls)))
    magnitudes = random.uniform(*bounds(plant.faults), (count, len(plant.faults)))
    return controls, _few(plant, magnitudes, random)


def mixed_points(
    plant: Plant, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The nominal point, then corner cases, then random points.

    In a corner case each input is at an end of its range, at zero or nominal: so valves are shut,
    and pumps are stopped and reversed.
    """
    controls, faults = random_points(plant, count, random)
    corners = int(count * _CORNER_SHARE)
    controls[:corners] = _extremes(plant.controls, corners, random)
    faults[:corners] = _few(plant, _extremes(plant.faults, corners, random), random)
    low, high = bounds(plant.controls)
    uniform = np.array([plant.control_vector(), low, high, np.clip(0, low, high)])[:count]
    controls[: len(uniform)], faults[: len(uniform)] = uniform, plant.fault_vector()
    return controls, faults


def _extremes(
    inputs: Sequence[Control | Fault], count: int, random: np.random.Generator
) -> np.ndarray:
    low, high = bounds(inputs)
    choices = np.array([low, high, np.clip(0, low, high), [entry.nominal for entry in inputs]])
    return np.take_along_axis(choices, random.integers(4, size=(count, len(inputs))), axis=0)


def _few(plant: Plant, magnitudes: np.ndarray, random: np.random.Generator) -> np.ndarray:
    chance = min(0.5, _FAULTS_AT_ONCE / max(1, len(plant.faults)))
    return np.where(random.random(magnitudes.shape) < chance, magnitudes, plant.fault_vector())
