"""A hint to XLA on where one CPU kernel ends and the next begins. It changes no result."""

import functools
from collections.abc import Callable
from typing import ParamSpec

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

Arguments = ParamSpec("Arguments")


def one_kernel(function: Callable[Arguments, Array]) -> Callable[Arguments, Array]:
    """Run a function of arrays as a single kernel, whose result is stored.

    XLA would launch several kernels for each turn of a loop, and would work a long elementwise
    formula out anew in each gather that reads it, one element at a time. Keep reductions
    and matrix products out: XLA hands those to a library, which such a kernel cannot call.
    """
    jitted = jax.jit(function)

    @functools.wraps(function)
    def hinted(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Array:
        result = jitted(*args, **kwargs)
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    return hinted


@one_kernel
def stored(array: Array) -> Array:
    """The same array, worked out once before anything reads it."""
    return jax.lax.optimization_barrier(array)
