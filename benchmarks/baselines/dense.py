"""The plain way to batch a network in JAX: `vmap` over Newton's method with a dense solve."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxres.hydraulics import NetworkPlant

ITERATIONS = 10


def dense_solve(plant: NetworkPlant, controls: Array, faults: Array) -> Array:
    """Sensor values after a fixed number of steps, with no test of convergence.

    The unknowns are reduced to the junctions' pressures, which is the smallest dense system.
    """
    circuit, graph = plant.circuit, plant.circuit.graph
    nodes = np.arange(graph.junctions)
    incidence = 1.0 * (graph.starts[:, None] == nodes) - (graph.ends[:, None] == nodes)

    def one_case(controls: Array, faults: Array) -> Array:
        quantities = plant.quantities(controls[None], faults[None])
        equations = circuit.equations(quantities)

        def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            flows, pressures = state
            drops, slopes = jax.jvp(
                lambda at: circuit.law_drops(equations, at), (flows,), (jnp.ones_like(flows),)
            )
            conductances = 1 / jnp.maximum(slopes, 1e-8)
            excess = drops - incidence @ pressures - equations.boundary_drops
            matrix = incidence.T @ (conductances * incidence)
            rises = jnp.linalg.solve(matrix, incidence.T @ (conductances * excess - flows))
            return flows + conductances * (incidence @ rises - excess), pressures + rises

        start = jnp.full((circuit.links, 1), circuit.layout.flow_scale), jnp.zeros((len(nodes), 1))
        flows, pressures = lax.fori_loop(0, ITERATIONS, step, start)
        state = jnp.concatenate([flows, pressures, jnp.zeros((1, 1))])
        return plant.measure(quantities, state)[:, 0]

    return jax.vmap(one_case)(controls, faults)
