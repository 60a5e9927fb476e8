"""The steady state as a JAX function: batched along the lanes, and implicitly differentiated."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from jaxres.hydraulics.circuit import Circuit, Quantities, State
from jaxres.hydraulics.linear import response
from jaxres.hydraulics.newton import iterate, tangent_conductances
from jaxres.hydraulics.regulation import Imbalance

_VALUES_IN_A_CHUNK = 12_000


def chunk_size(circuit: Circuit) -> int:
    """The cases solved together: enough to fill the vector lanes, few enough for the cache."""
    # Below 64 lanes LLVM unrolls a gather's inner loop, and no longer vectorises it.
    wanted = _VALUES_IN_A_CHUNK * (1 if jax.default_backend() == "cpu" else 512) // circuit.links
    size = 1 << min(max(wanted.bit_length() - 1, 6), 8 if jax.default_backend() == "cpu" else 17)
    # One loop reads hundreds of rows, which a power of two would put in the same few cache sets.
    return size + 16 * circuit.small


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def steady_state(
    circuit: Circuit, quantities: Quantities, guess: State, tolerance: Array
) -> tuple[State, Bool[Array, " cases"]]:
    """The state, and whether each case converged."""
    return _solver(circuit)(*quantities, guess, jnp.reshape(tolerance, (1, 1)))


@steady_state.defjvp
def _differentiate(circuit: Circuit, primals: Any, tangents: Any) -> Any:
    """The implicit function theorem: the change in state solves one more linear network."""
    quantities, guess, tolerance = primals
    state, converged = steady_state(circuit, quantities, guess, tolerance)
    flows, pressures = state[: circuit.links], state[circuit.links :]

    def imbalances(quantities: Quantities) -> tuple[tuple[Array, Array], Imbalance]:
        equations = circuit.equations(quantities)
        found = circuit.imbalance(equations, circuit.law_drops(equations, flows), pressures)
        return (found.excess, equations.demands), found

    _, (excess, demands), found = jax.jvp(imbalances, (quantities,), (tangents[0],), has_aux=True)
    conductances = tangent_conductances(circuit, circuit.equations(quantities), flows, found)
    change = response(circuit, conductances, found.gains, excess, demands)
    return (state, converged), (change, np.zeros(converged.shape, jax.dtypes.float0))


@functools.lru_cache(maxsize=64)
def _solver(circuit: Circuit) -> Any:
    """The solver of one circuit. All its arguments have cases, or a 1, on their last axis."""

    @jax.jit
    def solve_chunk(parameters: Array, inputs: Array, guess: State, tolerance: Array) -> Any:
        equations = circuit.equations(Quantities(parameters, inputs))
        end = iterate(circuit, equations, guess, tolerance)
        return end.state, end.converged

    @custom_vmap
    def solve(*arguments: Array) -> Any:
        guess, size = arguments[2], chunk_size(circuit)
        cases = guess.shape[1]
        if cases < 2 * size:
            return solve_chunk(*arguments)

        def next_chunk(index: Array, results: Any) -> Any:
            at = jnp.minimum(index * size, cases - size)  # the last chunk overlaps the one before
            chunk = [
                lax.dynamic_slice_in_dim(whole, at, size, axis=1) if whole.shape[1] > 1 else whole
                for whole in arguments
            ]
            return tuple(
                lax.dynamic_update_slice_in_dim(whole, part, at, axis=-1)
                for whole, part in zip(results, solve_chunk(*chunk), strict=True)
            )

        return lax.fori_loop(0, -(-cases // size), next_chunk, (guess, jnp.zeros(cases, bool)))

    @solve.def_vmap
    def widen_lanes(size: int, batched: list[bool], *arguments: Array) -> Any:
        """A caller's `vmap` adds cases, where JAX would add an axis in the worst place."""
        cases = arguments[2].shape[-1]

        def folded(array: Array) -> Array:
            rows = array.shape[-2]
            whole = jnp.broadcast_to(array, (size, rows, cases))
            return whole.transpose(1, 0, 2).reshape(rows, size * cases)

        parameters, inputs, guess, tolerance = arguments
        state, converged = solve(
            folded(parameters) if batched[0] or parameters.shape[-1] > 1 else parameters,
            folded(inputs),
            folded(guess),
            folded(tolerance) if batched[3] or tolerance.shape[-1] > 1 else tolerance,
        )
        unfolded = state.reshape(len(state), size, cases).transpose(1, 0, 2)
        return (unfolded, converged.reshape(size, cases)), (True, True)

    return solve
