"""The network made linear at a solution: how its state answers to small imbalances."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxres.hydraulics.circuit import Circuit, State
from jaxres.hydraulics.elimination import Gains, Graph, PerJunction, PerLink


def response(
    circuit: Circuit,
    conductances: PerLink,
    gains: Gains | None,
    excess: PerLink,
    demands: PerJunction,
) -> State:
    """The change in state for a little more drop in each law, and more demand at each junction."""
    graph = circuit.graph
    if gains is not None or not circuit.small:
        solve = functools.partial(graph.solve, conductances, gains=gains)
        return _refined(graph, solve, conductances, gains, excess, demands)

    # A loop over cases has no transpose of its own. With flows and pressures as the unknowns of
    # one system it needs none, since that system is symmetric.
    def imbalances(change: State) -> Array:
        moved, rises = change[: circuit.links], change[circuit.links :]
        spare = graph.drops(rises * graph.inside) - moved / conductances
        return jnp.concatenate([spare, -graph.inflows(moved) * graph.inside])

    drawn = jnp.broadcast_to(-demands, (len(demands), excess.shape[1]))
    return lax.custom_linear_solve(
        imbalances,
        jnp.concatenate([excess, drawn]),
        lambda _, given: circuit.run(_solve_whole, lax.stop_gradient(conductances), given),
        symmetric=True,
    )


def _solve_whole(circuit: Circuit, conductances: PerLink, given: Array) -> State:
    graph, excess, demands = circuit.graph, given[: circuit.links], -given[circuit.links :]
    solve = functools.partial(graph.substitute, graph.factor(conductances))
    return _refined(graph, solve, conductances, None, excess, demands)


def _refined(
    graph: Graph,
    solve: Callable[[PerJunction], PerJunction],
    conductances: PerLink,
    gains: Gains | None,
    excess: PerLink,
    demands: PerJunction,
) -> State:
    direct = -conductances * excess
    rises = solve(graph.inflows(direct) - demands)
    moved = direct + conductances * graph.drops(rises, gains)
    # A link with next to no resistance magnifies the rounding of the pressures at its ends.
    # A second solve restores the balance of flows.
    correction = solve(graph.inflows(moved) - demands)
    moved = moved + conductances * graph.drops(correction, gains)
    return jnp.concatenate([moved, rises + correction])
