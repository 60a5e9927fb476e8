"""Brute-force Bayesian diagnosis: every single fault at every point of a fine grid."""

import numpy as np
from scipy.special import logsumexp

from jaxres.diagnosis.windows import Rows
from jaxres.plant import Plant
from jaxres.simulation import simulate


def grid_posterior(
    plant: Plant, rows: Rows, points: int = 2000, fault_prior: float = 0.01
) -> tuple[dict[str, float], dict[str, np.ndarray]]:
    """Each hypothesis's probability, and each fault's cumulative posterior at the cells' ends."""
    settings, setting_of = np.unique(rows.controls, axis=0, return_inverse=True)

    def log_likelihood(faults: np.ndarray) -> np.ndarray:
        predicted = simulate(plant, settings, faults[..., None, :]).sensors[..., setting_of, :]
        return -np.nansum(((rows.sensors - predicted) / plant.noise) ** 2, axis=(-1, -2)) / 2

    weights, cumulative = (
        {"healthy": log_likelihood(plant.fault_vector()) + np.log(1 - fault_prior)},
        {},
    )
    for index, fault in enumerate(plant.faults):
        faults = np.tile(plant.fault_vector(), (points, 1))
        faults[:, index] = fault.low + (fault.high - fault.low) * (np.arange(points) + 0.5) / points
        curve = log_likelihood(faults)
        weights[fault.name] = logsumexp(curve) + np.log(fault_prior / len(plant.faults) / points)
        cumulative[fault.name] = np.append(0, np.cumsum(np.exp(curve - logsumexp(curve))))
    total = logsumexp(list(weights.values()))
    return {name: float(np.exp(weight - total)) for name, weight in weights.items()}, cumulative
