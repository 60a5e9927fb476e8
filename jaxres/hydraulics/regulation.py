"""Valves that hold the pressure at one of their ends.

A reducing valve throttles so that the pressure after it does not rise above its setpoint, and a
sustaining valve so that the pressure before it does not fall below. Each obeys whichever equation
is the more restrictive, its open law or its setpoint. Newton's method follows that choice from one
step to the next, so there is no status to keep, and derivatives need no special case.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxres.hydraulics.elimination import Gains, Graph, PerJunction, PerLink
from jaxres.hydraulics.rows import put, take

# The held pressure is off by this share of the valve's drop. With none, a valve that is the only
# way out of its other side would leave the pressures there undetermined.
_DROOP = 1e-7


class Regulator(NamedTuple):
    """A link that holds its end's pressure down to a quantity, or its start's up to it.

    The link joins two junctions, and its law has a gate that stops reverse flow.
    """

    link: str
    setpoint: str
    reduces: bool


class Imbalance(NamedTuple):
    """The drop that each link asks for, less the drop that it has."""

    excess: PerLink
    gains: Gains | None = None
    holding: Bool[Array, "regulators cases"] | None = None  # it passes whatever flow that takes


class Regulators:
    """All of a circuit's regulators, which are its graph's lopsided links."""

    def __init__(self, graph: Graph, regulators: Sequence[Regulator]) -> None:
        self._rows = graph.lopsided
        self._starts, self._ends = graph.starts[self._rows], graph.ends[self._rows]
        self._reduces = np.array([regulator.reduces for regulator in regulators], bool)[:, None]

    def apply(
        self,
        setpoints: Float[Array, "regulators #cases"],
        drops: PerLink,
        excess: PerLink,
        pressures: PerJunction,
    ) -> Imbalance:
        """Replace the `excess` of each valve that is throttling."""
        start, end = take(pressures, self._starts), take(pressures, self._ends)
        own, when_open = take(drops, self._rows), take(excess, self._rows)
        overshoot = jnp.where(self._reduces, end - setpoints, setpoints - start)
        backwards = own < 0
        when_held = overshoot - _DROOP * (start - end) + jnp.where(backwards, own, 0.0)
        throttles = when_held > when_open
        gains = Gains(
            start=jnp.where(throttles, _DROOP + ~self._reduces, 1.0),
            end=jnp.where(throttles, _DROOP + self._reduces, 1.0),
        )
        excess = put(excess, self._rows, jnp.where(throttles, when_held, when_open))
        return Imbalance(excess, gains, throttles & ~backwards)

    def slopes(self, imbalance: Imbalance, slopes: PerLink) -> PerLink:
        """The laws' `slopes`, less those of the valves that are holding their setpoints."""
        if imbalance.holding is None:
            return slopes
        return put(slopes, self._rows, jnp.where(imbalance.holding, 0.0, take(slopes, self._rows)))
