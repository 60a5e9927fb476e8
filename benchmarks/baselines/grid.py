"""Brute-force Bayesian diagnosis: every single fault at every point of a fine grid."""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import logsumexp

from jaxres.diagnosis.windows import Rows
from jaxres.plant import Plant
from jaxres.simulation import simulate

_POINTS, _ZOOMS = 200, 3


def grid_posterior(
    plant: Plant, rows: Rows, fault_prior: float = 0.01
) -> tuple[dict[str, float], dict[str, tuple[np.ndarray, np.ndarray]]]:
    """Each hypothesis's probability, and each fault's sizes with its cumulative posterior there.

    A peak may be a millionth of the range wide, so the grid is filled in around its best point.
    """
    settings, setting_of = np.unique(rows.controls, axis=0, return_inverse=True)

    def log_likelihood(faults: np.ndarray) -> np.ndarray:
        predicted = simulate(plant, settings, faults[..., None, :]).sensors[..., setting_of, :]
        return -np.nansum(((rows.sensors - predicted) / plant.noise) ** 2, axis=(-1, -2)) / 2

    weights = {"healthy": log_likelihood(plant.fault_vector()) + np.log(1 - fault_prior)}
    cumulative = {}
    for index, fault in enumerate(plant.faults):
        curve: dict[float, float] = {}
        low, high = fault.low, fault.high
        for _ in range(_ZOOMS):
            faults = np.tile(plant.fault_vector(), (_POINTS, 1))
            faults[:, index] = np.linspace(low, high, _POINTS)
            curve.update(zip(faults[:, index], log_likelihood(faults), strict=True))
            best, reach = max(curve, key=curve.__getitem__), 5 * (high - low) / _POINTS
            low, high = max(best - reach, fault.low), min(best + reach, fault.high)
        sizes, values = np.array(sorted(curve.items())).T
        mass = cumulative_trapezoid(np.exp(values - values.max()), sizes, initial=0)
        density = fault_prior / len(plant.faults) / (fault.high - fault.low)
        weights[fault.name] = values.max() + np.log(mass[-1] * density)
        cumulative[fault.name] = sizes, mass / mass[-1]
    total = logsumexp(list(weights.values()))
    return {name: float(np.exp(weight - total)) for name, weight in weights.items()}, cumulative
