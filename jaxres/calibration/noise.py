"""A log's scatter about the model: the sensors' noise, which is fitted, and straying inputs."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxres.batching import Kernel
from jaxres.hydraulics import NetworkPlant

Covariances = Float[np.ndarray, "rows sensors sensors"]
PerReading = Float[np.ndarray, "rows sensors"]

_OUTLIER = 5.0  # standard deviations, past which a reading is left out
_PRIOR_READINGS = 5  # what the stated noise is worth
_ROUNDS = 4
_VALUES_KEPT, _VALUES_IN_A_CHUNK = 20_000_000, 40_000


class Scatter(NamedTuple):
    """Each sensor's `noise`, how many `readings` that rests on, and which are not outliers.

    `weights` make the kept residuals standard normal: one for each reading, or a matrix a row.
    """

    noise: Float[np.ndarray, " sensors"]
    readings: Float[np.ndarray, " sensors"]
    kept: Bool[np.ndarray, "rows sensors"]
    weights: PerReading | Covariances

    def whiten(
        self, values: Float[np.ndarray, "rows sensors n"], rows: slice = slice(None)
    ) -> np.ndarray:
        values, weights = np.where(self.kept[rows, :, None], values, 0.0), self.weights[rows]
        return weights[..., None] * values if weights.ndim == 2 else weights @ values


class Strays:
    """What inputs that are drawn anew in every row, such as demands, add to the readings."""

    def __init__(self, plant: NetworkPlant) -> None:
        self._plant = plant
        nominal = plant.control_vector()[None], plant.fault_vector()[None]
        error = eqx.filter_eval_shape(plant.input_error, *nominal)
        self._values = 0 if error is None else error.per_row.size

    @property
    def most_rows(self) -> float:
        """Whose covariances may be kept at once."""
        return max(_VALUES_KEPT // len(self._plant.sensors) ** 2, 1) if self._values else np.inf

    def at(self, values: Array, controls: np.ndarray, faults: np.ndarray) -> Covariances | None:
        """With the plant's parameters at these `values`; None if there are no such inputs."""
        if not self._values:
            return None
        inputs, back = np.unique(np.hstack([controls, faults]), axis=0, return_inverse=True)
        size = int(np.clip(_VALUES_IN_A_CHUNK // self._values, 1, self._plant.batch_size))
        kernel = Kernel(_covariances, dataclasses.replace(self._plant.for_batches(), values=values))
        found = kernel.map_rows(*np.split(inputs, [controls.shape[1]], axis=1), size=size)
        return np.nan_to_num(found)[back.ravel()]


def _covariances(plant: NetworkPlant, controls: Array, faults: Array) -> Array:
    error = plant.input_error(controls, faults)
    assert error is not None
    return error.per_row @ error.per_row.swapaxes(1, 2)


def estimate(
    residuals: PerReading,
    stated: np.ndarray,
    before: np.ndarray,
    knobs: int,
    strays: Covariances | None,
) -> Scatter:
    """The noise that these residuals show, beside the `strays`. `before` is the last estimate."""
    sizes = np.ma.masked_invalid(abs(residuals))
    robust = np.maximum(1.4826 * np.ma.median(sizes, axis=0).filled(0), stated)
    variances = robust**2 + (0 if strays is None else np.einsum("rss->rs", strays))
    kept = (sizes <= _OUTLIER * np.sqrt(variances)).filled(False)
    residuals, unfitted = np.where(kept, residuals, 0), max(1 - knobs / max(kept.sum(), 1), 0.5)

    def noise_from(own_errors: PerReading, readings: np.ndarray) -> np.ndarray:
        squares = (own_errors**2).sum(axis=0) + _PRIOR_READINGS * stated**2
        return np.sqrt(squares / (readings * unfitted + _PRIOR_READINGS))

    if strays is None:
        noise = noise_from(residuals, kept.sum(axis=0))
        return Scatter(noise, kept.sum(axis=0), kept, kept / noise)
    # MacKay's fixed point: a reading shows its sensor's noise as far as strays cannot explain it.
    strays, noise = strays * kept[:, :, None] * kept[:, None, :], before
    for _ in range(_ROUNDS):
        shares = noise[:, None] ** 2 * np.linalg.inv(strays + np.diag(noise**2))
        readings = (np.einsum("rss->rs", shares) * kept).sum(axis=0)
        noise = noise_from(np.einsum("rst,rt->rs", shares, residuals), readings)
    weights = np.linalg.inv(np.linalg.cholesky(strays + np.diag(noise**2)))
    return Scatter(noise, readings, kept, weights)
