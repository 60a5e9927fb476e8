"""How likely each growth law and its parameters are before any reading.

`priors.json` holds the default laws' priors. `python -m benchmarks.fit_priors` writes it.
"""

import itertools
import json
from importlib import resources
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

KINDS = ("smooth", "wandering level", "wandering rate", "growing noise")
"""How a series may stray from its curve. A smooth one has only even noise."""

USUAL_ONSETS = (0.4, 0.6)


class Histogram(NamedTuple):
    """A parameter's prior: even within each bin. A bin with equal edges is one exact value."""

    edges: tuple[float, ...]
    shares: tuple[float, ...]

    def value_at(self, quantile: Array) -> Array:
        value, below, total = jnp.full_like(quantile, self.edges[0]), 0.0, sum(self.shares)
        for (low, high), share in zip(itertools.pairwise(self.edges), self.shares, strict=True):
            value += (high - low) * jnp.clip((quantile - below / total) * (total / share), 0, 1)
            below += share
        return value


class Prior(NamedTuple):
    """A law's weight in each of the `KINDS` of series, and its parameters, in the law's order.

    `onsets` are the probabilities that growth began by the first reading, and after it.
    """

    weights: tuple[float, ...]
    onsets: tuple[float, ...]
    parameters: tuple[Histogram, ...]

    def evened(self) -> "Prior":
        """The same weights, with the usual onsets and no preference among bins."""
        even = (one._replace(shares=(1.0,) * len(one.shares)) for one in self.parameters)
        return Prior(self.weights, USUAL_ONSETS, tuple(even))


def _fitted() -> dict[str, Prior]:
    stored = json.loads(resources.files(__package__).joinpath("priors.json").read_bytes())
    return {
        name: Prior(
            tuple(law["weights"]),
            tuple(law["onsets"]),
            tuple(
                Histogram(tuple(one["edges"]), tuple(one["shares"])) for one in law["parameters"]
            ),
        )
        for name, law in stored.items()
    }


FITTED = _fitted()
