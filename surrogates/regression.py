"""Draws a recipe's samples, and fits a network to them."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxres.batching import Progress
from jaxres.errors import ConvergenceError
from surrogates import sampling
from surrogates.checkpoints import Shelf
from surrogates.descent import Source, descend
from surrogates.domain import Domain
from surrogates.network import KINDS, Function, Network
from surrogates.recipes import Recipe
from surrogates.teacher import Teacher, solved

_BLOCKS, _BLOCK_SIZES = 100, (256, 16_384)
_OUTLIER = 0.02  # of a sensor's spread: the error beyond which the robust loss is linear
_LEAST_WEIGHT = 0.1
_SLOPE_WEIGHT = 0.5
_SLOPES_IN_A_BATCH = 1 / 16


class Regression(eqx.Module):
    """A network, and the mean and spread that turn its outputs into readings."""

    network: Network
    mean: Float[Array, " sensors"]
    spread: Float[Array, " sensors"]

    @classmethod
    def untrained(cls, domain: Domain, recipe: Recipe, seed: int = 0) -> "Regression":
        sensors, random = len(domain.sensors), np.random.default_rng(seed)
        network = KINDS[recipe.network].untrained(
            domain.zero, sensors, recipe.width, recipe.depth, random
        )
        return cls(network, jnp.zeros(sensors, jnp.float32), jnp.ones(sensors, jnp.float32))

    def function(self) -> Function:
        """From points to readings, as precise as the points: a large mean rounds nothing away."""
        network = self.network.function()

        def readings(points: Array) -> Array:
            outputs = network(points.astype(jnp.float32)).astype(points.dtype)
            return self.mean + self.spread * outputs

        return readings


class Samples(NamedTuple):
    """Solved cases: (points, readings), and (points, directions, slopes) or nothing."""

    values: tuple[np.ndarray, ...]
    derivatives: tuple[np.ndarray, ...]


def draw_samples(teacher: Teacher, recipe: Recipe, derivatives: int, seed: int) -> Samples:
    """Solve the samples block by block, so that little is lost when the run is stopped."""
    domain, values, slopes = teacher.domain, [], []
    draw = sampling.mixed if recipe.sampling == "mixed" else sampling.uniform
    size = min(int(np.clip(recipe.samples // _BLOCKS, *_BLOCK_SIZES)), teacher.most_cases)
    for first in range(0, recipe.samples, size):
        random = np.random.default_rng([seed, first])
        points = draw(domain, min(size, recipe.samples - first), random)
        readings = teacher.readings(f"samples-{first}", domain.inputs_at(points))
        values.append(_solved_rows(points, readings))
        if first < derivatives:
            points = points[: derivatives - first]
            directions = sampling.directions(domain, points, random)
            changes = teacher.slopes(f"slopes-{first}", points, directions)
            slopes.append(_solved_rows(points, directions, changes))
        if teacher.failed == teacher.asked:
            lost = [s.name for s, x in zip(domain.sensors, readings.T, strict=True) if any(x != x)]
            raise ConvergenceError(
                f"the model solved none of its first {teacher.asked:,} samples"
                f"{f' (no reading of {lost[0]})' if lost else ''}: "
                "narrow its inputs with --range, or choose its sensors with --sensors"
            )
    slopes = [block for block in slopes if len(block[0])]
    joined = (tuple(map(np.concatenate, zip(*blocks, strict=True))) for blocks in (values, slopes))
    return Samples(*joined)


def fit(
    domain: Domain, samples: Samples, recipe: Recipe, seed: int, shelf: Shelf, progress: Progress
) -> Regression:
    """Train the recipe's network."""
    points, readings = samples.values
    noise = np.array([sensor.noise for sensor in domain.sensors])
    mean = readings.mean(axis=0, dtype=float).astype(np.float32)
    spread = np.maximum((readings - mean).std(axis=0, dtype=float), noise).astype(np.float32)
    sources = [Source((points, (readings - mean) / spread), recipe.batch)]
    if samples.derivatives:
        *places, slopes = samples.derivatives
        batch = max(1, round(recipe.batch * _SLOPES_IN_A_BATCH))
        sources.append(Source((*places, slopes / spread), batch))

    # Errors count in units of the noise, as in diagnosis, but no sensor is neglected.
    precision = spread / noise
    weights = (precision / precision.max()).clip(_LEAST_WEIGHT).astype(np.float32)
    loss = _robust_loss if recipe.loss == "robust" else _squared_loss
    network = Regression.untrained(domain, recipe, seed).network
    network = descend(network, loss, weights, sources, recipe, seed, shelf, progress)
    return Regression(network, jnp.asarray(mean), jnp.asarray(spread))


def _solved_rows(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    """The rows in which the last array is finite."""
    kept = solved(arrays[-1])
    return tuple(array[kept].astype(np.float32) for array in arrays)


def _errors(network: Network, values: tuple, derivatives: tuple = ()) -> list[tuple[float, Array]]:
    """The errors of the values and of any slopes, each with its share of the loss."""
    outputs, (points, targets) = network.function(), values
    errors = [(1.0, outputs(points) - targets)]
    if derivatives:
        points, directions, slopes = derivatives
        errors.append((_SLOPE_WEIGHT, jax.jvp(outputs, (points,), (directions,))[1] - slopes))
    return errors


def _robust_loss(network: Network, weights: Array, *batches: tuple) -> Array:
    def size(errors: Array) -> Array:
        return jnp.sqrt(errors**2 @ (weights**2 / len(weights)) + _OUTLIER**2).mean()

    return jnp.sum(jnp.stack([share * size(part) for share, part in _errors(network, *batches)]))


def _squared_loss(network: Network, _: Array, *batches: tuple) -> Array:
    errors = _errors(network, *batches)
    return jnp.sum(jnp.stack([share * jnp.mean(part**2) for share, part in errors]))
