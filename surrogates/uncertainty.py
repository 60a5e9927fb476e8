"""What a surrogate knows of its own error: a second, small network, fitted to held-out errors.

Diagnosis asks for the error at a window's known inputs, and then tries faults on top of them. So
the error that is learnt at a point is the one that the surrogate makes with one more fault there.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import chdtri

from jaxres.batching import Kernel, Progress
from jaxres.plant import ModelError
from surrogates.checkpoints import Shelf
from surrogates.descent import Source, descend
from surrogates.domain import Domain
from surrogates.network import GatedNetwork
from surrogates.recipes import Recipe

_WIDTH, _DEPTH = 32, 1  # part of the file format
_BATCH, _PASSES = 256, 10
_WIDEST_LOG = 8.0
_CALIBRATING_SHARE = 0.25
_COVERAGE = 0.99
_UNCORRELATED_SHARE = 0.1
_WAVES, _WAVE_NUMBER = 2, 3.0


class Uncertainty(eqx.Module):
    """An error is `scale * exp(network(point))` times `mixing` times standard normal numbers."""

    network: GatedNetwork
    scale: Float[Array, " sensors"]
    mixing: Float[Array, "sensors sensors"]

    @classmethod
    def untrained(cls, domain: Domain, seed: int = 0) -> "Uncertainty":
        sensors, random = len(domain.sensors), np.random.default_rng(seed)
        network = GatedNetwork.untrained(domain.zero, sensors, _WIDTH, _DEPTH, random)
        return cls(network, jnp.ones(sensors, jnp.float32), jnp.eye(sensors, dtype=jnp.float32))

    def __call__(self, points: Float[Array, "cases varied"]) -> ModelError:
        """The error is the same in rows at one setting, and unrelated between distant ones.

        The shared part says so, as a few random waves over the settings. A window may hold more
        settings than these can tell apart, so each row gets the error once more.
        """
        narrow = points.astype(jnp.float32)
        sizes = self.scale * _relative_sizes(self.network, narrow)
        per_row = (sizes[:, :, None] * self.mixing).astype(points.dtype)
        features = self.network.features()(narrow).T
        numbers = np.random.default_rng(0).normal(0, _WAVE_NUMBER, (features.shape[1], _WAVES))
        phases = features @ numbers.astype(np.float32)
        waves = jnp.hstack([jnp.cos(phases), jnp.sin(phases)]) / _WAVES**0.5
        shared = per_row[..., None] * waves[:, None, None, :]
        return ModelError(per_row, shared.reshape(*per_row.shape[:2], -1))


def learn(
    domain: Domain,
    points: Float[np.ndarray, "cases varied"],
    errors: Float[np.ndarray, "cases sensors"],
    seed: int,
    progress: Progress,
) -> Uncertainty:
    """Fit the errors' sizes, then widen them until they cover 99% of cases that were set aside."""
    noise = np.array([sensor.noise for sensor in domain.sensors])
    scale = (abs(errors).mean(axis=0) + 1e-3 * noise).astype(np.float32)
    points, errors = points.astype(np.float32), (errors / scale).astype(np.float32)
    aside = int(np.ceil(len(points) * _CALIBRATING_SHARE))
    source = Source((points[aside:], errors[aside:]), _BATCH)
    recipe = Recipe(steps=1 + _PASSES * len(points) // _BATCH, learning_rate=0.005)
    network = Uncertainty.untrained(domain, seed).network
    network = descend(network, _laplace_loss, None, [source], recipe, seed, Shelf(), progress)

    relative = errors / Kernel(_relative_sizes, network).map_rows(points, size=_BATCH)
    root = np.linalg.cholesky(_correlation(relative[aside:]))
    distances = (np.linalg.solve(root, relative[:aside].T) ** 2).sum(axis=0)
    margin = np.sqrt(np.quantile(distances, _COVERAGE) / chdtri(len(scale), 1 - _COVERAGE))
    return Uncertainty(network, jnp.asarray(scale), jnp.asarray(margin * root, jnp.float32))


def _relative_sizes(network: GatedNetwork, points: Array) -> Array:
    return jnp.exp(_WIDEST_LOG * jnp.tanh(network.function()(points) / _WIDEST_LOG))


def _laplace_loss(network: GatedNetwork, _: None, batch: tuple[Array, Array]) -> Array:
    points, errors = batch
    sizes = _relative_sizes(network, points)
    return jnp.mean(abs(errors) / sizes + jnp.log(sizes))


def _correlation(errors: np.ndarray) -> np.ndarray:
    """From the errors' directions alone, so that a few large ones do not decide it."""
    directions = errors / (np.linalg.norm(errors, axis=1, keepdims=True) + 1e-30)
    moments = directions.T.astype(float) @ directions * (errors.shape[1] / len(errors))
    return (1 - _UNCORRELATED_SHARE) * moments + _UNCORRELATED_SHARE * np.eye(len(moments))
