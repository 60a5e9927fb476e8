"""Component laws: a link's pressure drop as a rising function of its flow."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

Coefficients = dict[str, Array]


class Law(NamedTuple):
    """`drop(flow, **coefficients)`, element by element.

    `prepare` turns a part's parameters into coefficients once for each solve. Neighbouring groups
    of links with the same `drop` may be evaluated as one, with 0 for what some lack. A `gated` law
    comes from `with_gate`. A `gentle` one is never far from a usual resistance, so Newton's method
    follows its tangent.
    """

    drop: Callable[..., Array]
    prepare: Callable[..., Coefficients] = dict
    gated: bool = False
    gentle: bool = False

    @property
    def polynomial(self) -> bool:
        return self.drop is _quadratic


@functools.cache
def with_gate(drop: Callable[..., Array]) -> Law:
    """A law for flows from `least` to `most`, beyond which the drop climbs at `shut_slope`.

    This makes a check valve, a flow limiter, or, with both bounds at zero, a shut link.
    """

    def gated(flow: Array, *, least: Array, most: Array, shut_slope: Array, **own: Array) -> Array:
        passed = jnp.where(flow <= least, least, jnp.where(flow >= most, most, flow))
        return drop(passed, **own) + shut_slope * (flow - passed)

    return Law(gated, gated=True)


def _quadratic(
    flow: Array,
    *,
    lift: Array | float = 0.0,
    linear: Array | float = 0.0,
    knee: Array | None = None,
    square: Array | None = None,
) -> Array:
    """A straight line, and a parabola that begins at the `knee` on either side of zero."""
    if square is None:
        return linear * flow - lift
    # `where`, not `sign`, keeps the curvature at zero flow, which the solver steers by.
    backwards = flow < 0
    bend, excess = jnp.where(backwards, -square, square), flow
    if knee is not None:
        bend = jnp.where(abs(flow) < knee, 0.0, bend)
        excess = flow - jnp.where(backwards, -knee, knee)
    return linear * flow - lift + bend * excess * excess


def _pipe(
    *, laminar_flow: Array, laminar_drop: Array, rated_flow: Array, rated_drop: Array
) -> Coefficients:
    linear = laminar_drop / laminar_flow
    square = (rated_drop - linear * rated_flow) / (rated_flow - laminar_flow) ** 2
    return {"linear": linear, "knee": laminar_flow, "square": square}


def _pump(
    *, speed: Array, rated_speed: Array, shutoff_pressure: Array, runout_flow: Array
) -> Coefficients:
    ratio = speed / rated_speed
    gain = shutoff_pressure * jnp.abs(ratio)
    return {"lift": gain * ratio, "linear": gain / runout_flow}


def _linear_valve(*, opening: Array, capacity: Array, seat_leakage: Array) -> Coefficients:
    return {"square": (capacity * (seat_leakage + (1 - seat_leakage) * opening)) ** -2}


def _exponential_valve(*, opening: Array, capacity: Array, seat_leakage: Array) -> Coefficients:
    return {"square": jnp.exp(2 * (opening - 1) * jnp.log(seat_leakage)) / capacity**2}


PIPE = Law(_quadratic, _pipe)
PUMP = Law(_quadratic, _pump)
VALVES = {
    "linear": Law(_quadratic, _linear_valve),
    "exponential": Law(_quadratic, _exponential_valve),
}
