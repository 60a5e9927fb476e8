"""Newton's method on link flows and junction pressures (the global gradient method)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxres.hydraulics.circuit import Circuit, Equations
from jaxres.hydraulics.elimination import PerJunction, PerLink
from jaxres.hydraulics.regulation import Imbalance
from jaxres.hydraulics.rows import any_rows, take

_MOST_ITERATIONS = 100
_UNDAMPED_ITERATIONS = 20
_BISECTIONS = 40
# These are fractions of a circuit's scales.
_LEAST_SLOPE = 1e-10  # a stopped pump, or a square law at rest, has none of its own
_USUAL_DROP = 0.1
_TRICKLE = 1e-6
_SETTLED = 1e-4
_NO_DROP = 1e-11
_NEXT_TO_ZERO = 1e-30


class Iterate(NamedTuple):
    flows: PerLink
    pressures: PerJunction
    moving: Bool[Array, " cases"]  # the last step was larger than the tolerance
    iterations: Array


def iterate(
    circuit: Circuit, equations: Equations, flows: PerLink, pressures: PerJunction, tolerance: Array
) -> Iterate:
    """Step every case until all have converged. Flows that are all zero mean a cold start."""
    graph, layout = circuit.graph, circuit.layout

    warm = any_rows(abs(flows) > 0)  # false for the NaN of a failed case too
    flows, pressures = jnp.where(warm, flows, 0.0), jnp.where(warm, pressures, 0.0)
    # A square law at rest is a short circuit, so the first step gives it a slope: the chord to a
    # usual drop in a cold start, and the tangent at a trickle in a warm one.
    bend = abs(_expand(circuit, equations, jnp.full((circuit.links, 1), layout.flow_scale))[2])
    cold_slopes = jnp.sqrt(bend * (_USUAL_DROP * layout.pressure_scale / 2))
    first_slopes = jnp.where(warm, bend * (_TRICKLE * layout.flow_scale), cold_slopes)

    def step(state: Iterate) -> Iterate:
        flows, pressures = state.flows, state.pressures
        drops, slopes, curvatures = _expand(circuit, equations, flows)
        imbalance = circuit.imbalance(equations, drops, pressures)
        excess, gains = imbalance.excess, imbalance.gains
        chords = circuit.regulators.slopes(imbalance, _chords(circuit, slopes, curvatures, excess))
        least = _least_slope(circuit) + jnp.where(state.iterations == 0, first_slopes, 0.0)
        conductances = 1 / jnp.maximum(chords, least)
        surplus = graph.inflows(flows - conductances * excess) - equations.demands
        rises = graph.substitute(graph.factor(conductances, gains), surplus)
        way = conductances * (graph.drops(rises, gains) - excess)
        pressures = pressures + rises
        moving = any_rows(abs(way) > tolerance * (layout.flow_scale + abs(flows)))
        moving |= any_rows(abs(rises) > tolerance * (layout.pressure_scale + abs(pressures)))
        if len(circuit.gated_rows):
            # A shut gate that is about to open takes a small step, however far it has to go.
            unsettled = abs(take(excess, circuit.gated_rows)) > _SETTLED * layout.pressure_scale
            moving |= any_rows(unsettled)
        fraction = lax.cond(
            state.iterations < _UNDAMPED_ITERATIONS,
            lambda: jnp.ones(moving.shape),
            lambda: _search_line(circuit, equations, flows, way, pressures),
        )
        return Iterate(flows + fraction * way, pressures, moving, state.iterations + 1)

    def unfinished(state: Iterate) -> Array:
        return jnp.any(state.moving) & (state.iterations < _MOST_ITERATIONS)

    start = Iterate(flows, pressures, jnp.ones_like(warm), jnp.int32(0))
    return lax.while_loop(unfinished, step, start)


def tangent_conductances(
    circuit: Circuit, equations: Equations, flows: PerLink, imbalance: Imbalance | None = None
) -> PerLink:
    """d flow / d drop for each link at a solution, made finite.

    A square law at rest has no resistance to a small enough flow, so the exact derivative would
    take a shut valve between equal pressures for an open one. Its slope at a trickle is used.
    """
    layout = circuit.layout
    drops, slopes, _ = _expand(circuit, equations, flows)
    trickle = jnp.full((circuit.links, 1), _TRICKLE * layout.flow_scale)
    at_rest = abs(drops) < _NO_DROP * layout.pressure_scale
    slopes = jnp.maximum(slopes, jnp.where(at_rest, _expand(circuit, equations, trickle)[1], 0.0))
    if imbalance is not None:
        slopes = circuit.regulators.slopes(imbalance, slopes)
    return 1 / jnp.maximum(slopes, _least_slope(circuit))


def _chords(circuit: Circuit, slopes: PerLink, curvatures: PerLink, excess: PerLink) -> PerLink:
    """The chord to where each law's parabola meets the nodes' drop.

    It is the tangent near the answer, and far from it saves Newton from halving a shut valve's
    flow twenty times.
    """
    chords = (slopes + jnp.sqrt(abs(slopes**2 - 2 * curvatures * excess))) / 2
    if not any(law.gentle for _, law in circuit.spans):
        return chords
    return jnp.concatenate(
        [(slopes if law.gentle else chords)[rows] for rows, law in circuit.spans]
    )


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


def _search_line(
    circuit: Circuit, equations: Equations, flows: PerLink, way: PerLink, pressures: PerJunction
) -> Array:
    """How much of the `way` to go, for laws with kinks that make full steps cycle.

    The steady state minimises a convex function, whose slope along the way is bisected.
    """

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        drops = circuit.law_drops(equations, flows + middle * way)
        excess = circuit.imbalance(equations, drops, pressures).excess
        too_far = jnp.sum(excess * way, axis=0) > 0
        return jnp.where(too_far, bracket[0], middle), jnp.where(too_far, middle, bracket[1])

    none = jnp.zeros(flows.shape[1])
    return lax.fori_loop(0, _BISECTIONS, halve, (none, none + 1))[1]
