"""Levenberg-Marquardt on the knobs, in turn with the sensors' noise."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxres.batching import Kernel, Progress, pad
from jaxres.calibration.knobs import Knobs
from jaxres.calibration.noise import Covariances, estimate
from jaxres.errors import ConvergenceError
from jaxres.hydraulics import NetworkPlant

_MOST_STEPS = 60
_MOST_FORWARD_KNOBS = 128
_UNKNOWNS_KEPT, _NEGLIGIBLE = 32, 0.03  # the latter in standard deviations of a reading


class Fit(NamedTuple):
    """`root @ root.T` is the covariance of the `settings`. `residuals` are NaN where unused."""

    settings: Float[np.ndarray, " knobs"]
    root: Float[np.ndarray, "knobs knobs"]
    noise: Float[np.ndarray, " sensors"]
    readings: Float[np.ndarray, " sensors"]  # how many each noise rests on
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
    strays_at: Callable[[np.ndarray], Covariances | None],
    progress: Progress | None,
) -> Fit:
    """The most probable settings, and the Gaussian around them.

    `strays_at` gives, for some settings, the scatter in each row that is not the sensors' noise.
    """

    def residuals_at(settings: np.ndarray) -> np.ndarray:
        return readings - np.vstack([at for _, at, _ in model.chunks(settings, controls, faults)])

    def normal_equations(settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        normal, pull = np.eye(model.count), -settings
        for rows, predicted, slopes in model.chunks(settings, controls, faults):
            white = scatter.whiten(slopes, rows).reshape(-1, model.count)
            misses = scatter.whiten(np.nan_to_num(readings[rows] - predicted)[..., None], rows)
            normal += white.T @ white
            pull = pull + white.T @ misses.ravel()
        return normal, pull

    def cost(settings: np.ndarray, residuals: np.ndarray) -> float:
        return float(settings @ settings + (scatter.whiten(residuals[..., None]) ** 2).sum())

    settings, noise = np.zeros(model.count), stated_noise
    first, strays = residuals_at(settings), strays_at(settings)
    stale = strays is not None
    residuals, damping, used = first, 0.0, np.isfinite(first)
    if not used.any():
        raise ConvergenceError("the model gave no answer at any row of the log")
    for count in range(_MOST_STEPS):
        # While the fit is poor the noise is large, which keeps early steps from chasing detail.
        scatter = estimate(residuals, stated_noise, noise, model.count, strays)
        before, noise, (normal, pull) = noise, scatter.noise, normal_equations(settings)
        if pull @ np.linalg.solve(normal, pull) < 0.05 and np.allclose(noise, before, rtol=0.01):
            if stale:  # they are dear, so they are taken only at the start and near the end
                strays, stale = strays_at(settings), False
                continue
            root = np.linalg.inv(np.linalg.cholesky(normal)).T
            residuals = np.where(scatter.kept, residuals, np.nan)
            outliers = int((used & ~scatter.kept).sum())
            return Fit(settings, root, noise, scatter.readings, residuals, first, outliers)
        for _ in range(8):
            trial = settings + np.linalg.solve(normal + damping * np.eye(model.count), pull)
            tried = residuals_at(trial)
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
