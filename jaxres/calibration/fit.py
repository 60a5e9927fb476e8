"""Levenberg-Marquardt on the knobs, in turn with the sensors' noise."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxres.batching import Kernel, Progress, pad
from jaxres.calibration.knobs import Knobs
from jaxres.errors import ConvergenceError
from jaxres.hydraulics import NetworkPlant

_MOST_STEPS = 60
_OUTLIER = 5.0  # standard deviations, past which a reading is left out
_NOISE_PRIOR_READINGS = 5  # what the stated noise is worth
_MOST_FORWARD_KNOBS = 128
_UNKNOWNS_KEPT, _NEGLIGIBLE = 32, 0.03  # the latter in standard deviations of a reading


class Fit(NamedTuple):
    """`root @ root.T` is the covariance of the `settings`. `residuals` are NaN where unused."""

    settings: Float[np.ndarray, " knobs"]
    root: Float[np.ndarray, "knobs knobs"]
    noise: Float[np.ndarray, " sensors"]
    residuals: Float[np.ndarray, "rows sensors"]
    first_residuals: Float[np.ndarray, "rows sensors"]
    outliers: int


class Linearisation:
    """A plant's readings, and their slopes with respect to the knobs, a chunk of rows at a time."""

    def __init__(self, plant: NetworkPlant, knobs: Knobs) -> None:
        self.count = int(knobs.knob.max()) + 1
        self._size = min(plant.batch_size, 64)
        self._kernel = Kernel(_with_slopes, (plant.for_batches(), knobs))

    def chunks(
        self, settings: np.ndarray, controls: np.ndarray, faults: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        spans = [slice(at, at + self._size) for at in range(0, len(controls), self._size)]

        def prepare(rows: slice) -> tuple[np.ndarray, ...]:
            return settings, pad(controls[rows], self._size), pad(faults[rows], self._size)

        for rows, (readings, slopes) in zip(spans, self._kernel.map(prepare, spans), strict=True):
            count = len(controls[rows])
            yield rows, readings[:count], np.nan_to_num(slopes[:count])


def _with_slopes(
    model: tuple[NetworkPlant, Knobs], settings: Array, controls: Array, faults: Array
) -> tuple[Array, Array]:
    plant, knobs = model

    def readings(settings: Array, controls: Array, faults: Array) -> tuple[Array, Array]:
        turned = dataclasses.replace(plant, values=knobs.turned(plant.values, settings))
        return (turned(controls, faults),) * 2

    if len(settings) <= max(_MOST_FORWARD_KNOBS, len(plant.sensors)):
        slopes, values = jax.jacfwd(readings, has_aux=True)(settings, controls, faults)
    else:
        by_row = jax.vmap(jax.jacrev(readings, has_aux=True), in_axes=(None, 0, 0))
        slopes, values = by_row(settings, controls, faults)
    return values, slopes


def fit(
    model: Linearisation,
    controls: np.ndarray,
    faults: np.ndarray,
    readings: np.ndarray,
    stated_noise: np.ndarray,
    progress: Progress | None,
) -> Fit:
    """The most probable settings, and the Gaussian around them."""

    def evaluate(settings: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        residuals, normal, pull = np.empty(readings.shape), np.eye(model.count), -settings
        for rows, predicted, slopes in model.chunks(settings, controls, faults):
            residuals[rows] = readings[rows] - predicted
            white = (slopes * weights[rows, :, None]).reshape(-1, model.count)
            normal += white.T @ white
            pull = pull + white.T @ np.nan_to_num(residuals[rows] * weights[rows]).ravel()
        return residuals, normal, pull

    def cost(settings: np.ndarray, residuals: np.ndarray) -> float:
        return float(settings @ settings + ((residuals * weights)[weights > 0] ** 2).sum())

    settings, noise, weights = np.zeros(model.count), stated_noise, 1 / stated_noise + 0 * readings
    weights = np.nan_to_num(weights)
    first = evaluate(settings, weights)[0]
    residuals, damping, used = first, 0.0, np.isfinite(first)
    if not used.any():
        raise ConvergenceError("the model gave no answer at any row of the log")
    for count in range(_MOST_STEPS):
        # While the fit is poor the noise is large, which keeps early steps from chasing detail.
        before, (noise, kept) = noise, _noise_of(residuals, stated_noise, model.count)
        weights = (kept & used) / noise
        _, normal, pull = evaluate(settings, weights)
        if pull @ np.linalg.solve(normal, pull) < 0.05 and np.allclose(noise, before, rtol=0.01):
            root = np.linalg.inv(np.linalg.cholesky(normal)).T
            residuals = np.where(kept, residuals, np.nan)
            return Fit(settings, root, noise, residuals, first, int((used & ~kept).sum()))
        for _ in range(8):
            trial = settings + np.linalg.solve(normal + damping * np.eye(model.count), pull)
            tried = evaluate(trial, weights)[0]
            if cost(trial, tried) <= cost(settings, residuals):
                settings, residuals, damping = trial, np.where(used, tried, np.nan), damping / 10
                break
            damping = max(10 * damping, 1.0)
        if progress:
            progress(count + 1, max(count + 2, 8))
    raise ConvergenceError(
        f"the calibration did not settle in {_MOST_STEPS} steps: check that the log is healthy, "
        "and that its columns and units are the model's"
    )


def _noise_of(
    residuals: np.ndarray, stated: np.ndarray, knobs: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each sensor's noise, and which readings are not outliers."""
    sizes = np.ma.masked_invalid(abs(residuals))
    robust = np.maximum(1.4826 * np.ma.median(sizes, axis=0).filled(0), stated)
    kept = (sizes <= _OUTLIER * robust).filled(False)
    counts = kept.sum(axis=0)
    freedom = counts * max(1 - knobs / max(counts.sum(), 1), 0.5) + _NOISE_PRIOR_READINGS
    squares = (np.where(kept, residuals, 0) ** 2).sum(axis=0) + _NOISE_PRIOR_READINGS * stated**2
    return np.sqrt(squares / freedom), kept


def telling_unknowns(
    model: Linearisation, found: Fit, controls: np.ndarray, faults: np.ndarray
) -> Float[np.ndarray, "knobs unknowns"]:
    """The few directions of the remaining uncertainty that would show at these operating points."""
    visible = np.zeros((model.count, model.count))
    for _, _, slopes in model.chunks(found.settings, controls, faults):
        white = (slopes / found.noise[:, None]).reshape(-1, model.count) @ found.root
        visible += white.T @ white / len(controls)
    sizes, directions = np.linalg.eigh(visible)
    count = min(int((sizes > _NEGLIGIBLE**2).sum()), _UNKNOWNS_KEPT)
    return found.root @ directions[:, ::-1][:, :count]
