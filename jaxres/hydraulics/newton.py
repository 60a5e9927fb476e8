"""Newton's method on link flows and junction pressures (the global gradient method)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxres.hydraulics.circuit import Circuit, Equations
from jaxres.hydraulics.elimination import PerJunction, PerLink

_MOST_ITERATIONS = 100
_UNDAMPED_ITERATIONS = 20
_BISECTIONS = 40
# These are fractions of a circuit's scales.
_LEAST_SLOPE = 1e-10  # a stopped pump, or a square law at rest, has none of its own
_TRICKLE = 1e-6
_NO_DROP = 1e-11
_NEXT_TO_ZERO = 1e-30


class Iterate(NamedTuple):
    flows: PerLink
    pressures: PerJunction
    change: Float[Array, " cases"]  # the last full step's size, relative to the state
    iterations: Array


def iterate(
    circuit: Circuit, equations: Equations, flows: PerLink, pressures: PerJunction, tolerance: Array
) -> Iterate:
    """Step every case until all have converged. Flows that are all zero mean a cold start."""
    graph, layout = circuit.graph, circuit.layout

    def step(state: Iterate) -> Iterate:
        flows, pressures = state.flows, state.pressures
        drops, slopes, curvatures = _expand(circuit, equations, flows)
        excess = drops - circuit.node_drops(equations, pressures)
        # The chord to where the law's parabola meets the nodes' drop. It is the tangent near the
        # answer, and far from it saves Newton from halving a shut valve's flow twenty times.
        chords = (slopes + jnp.sqrt(jnp.abs(slopes**2 - 2 * curvatures * excess))) / 2
        # A warm start may hold a shut valve at rest, where its tangent is a short circuit.
        trickle = jnp.where(state.iterations == 0, _TRICKLE * layout.flow_scale, 0.0)
        conductances = 1 / jnp.maximum(chords, _least_slope(circuit) + trickle * abs(curvatures))
        trial = flows - conductances * excess
        surplus = graph.inflows(trial) - equations.demands
        rises = graph.substitute(graph.factor(conductances), surplus)
        target = trial + conductances * graph.drops(rises)
        pressures = pressures + rises
        change = jnp.maximum(
            _size(target - flows, target, layout.flow_scale),
            _size(rises, pressures, layout.pressure_scale),
        )
        flows = lax.cond(
            state.iterations < _UNDAMPED_ITERATIONS,
            lambda: target,
            lambda: _search_line(circuit, equations, flows, target, pressures),
        )
        return Iterate(flows, pressures, change, state.iterations + 1)

    def unfinished(state: Iterate) -> Array:
        return jnp.any(state.change > tolerance) & (state.iterations < _MOST_ITERATIONS)

    warm = jnp.any(flows != 0, axis=0) & jnp.isfinite(flows.sum(axis=0) + pressures.sum(axis=0))
    flows, pressures = jnp.where(warm, flows, layout.flow_scale), jnp.where(warm, pressures, 0.0)
    start = Iterate(flows, pressures, jnp.full(flows.shape[1], jnp.inf), jnp.int32(0))
    return lax.while_loop(unfinished, step, start)


def tangent_conductances(circuit: Circuit, equations: Equations, flows: PerLink) -> PerLink:
    """d flow / d drop for each link at a solution, made finite.

    A square law at rest has no resistance to a small enough flow, so the exact derivative would
    take a shut valve between equal pressures for an open one. Its slope at a trickle is used.
    """
    layout = circuit.layout
    drops, slopes, _ = _expand(circuit, equations, flows)
    trickle = jnp.full((circuit.links, 1), _TRICKLE * layout.flow_scale)
    at_rest = abs(drops) < _NO_DROP * layout.pressure_scale
    slopes = jnp.maximum(slopes, jnp.where(at_rest, _expand(circuit, equations, trickle)[1], 0.0))
    return 1 / jnp.maximum(slopes, _least_slope(circuit))


def _least_slope(circuit: Circuit) -> float:
    return _LEAST_SLOPE * circuit.layout.pressure_scale / circuit.layout.flow_scale


def _expand(circuit: Circuit, equations: Equations, flows: PerLink) -> tuple[Array, Array, Array]:
    """Each law's value and first two derivatives."""
    ones = jnp.ones_like(flows)

    def with_slopes(at: PerLink) -> tuple[Array, Array]:
        return jax.jvp(lambda flow: circuit.law_drops(equations, flow), (at,), (ones,))

    # A fractional power has no second derivative at zero itself.
    nudged = flows + _NEXT_TO_ZERO * circuit.layout.flow_scale
    (drops, slopes), (_, curvatures) = jax.jvp(with_slopes, (nudged,), (ones,))
    return drops, slopes, curvatures


def _size(steps: Array, values: Array, scale: float) -> Array:
    # A sum, since it is sure to keep a NaN.
    return jnp.sqrt(jnp.sum((steps / (scale + abs(values))) ** 2, axis=0))


def _search_line(
    circuit: Circuit, equations: Equations, flows: PerLink, target: PerLink, pressures: PerJunction
) -> PerLink:
    """The best flows on the way to `target`, for laws with kinks that make full steps cycle.

    The steady state minimises a convex function, whose slope along the way is bisected.
    """
    way = target - flows
    across = circuit.node_drops(equations, pressures)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        excess = circuit.law_drops(equations, flows + middle * way) - across
        too_far = jnp.sum(excess * way, axis=0) > 0
        return jnp.where(too_far, bracket[0], middle), jnp.where(too_far, middle, bracket[1])

    none = jnp.zeros(flows.shape[1])
    return flows + lax.fori_loop(0, _BISECTIONS, halve, (none, none + 1))[1] * way
