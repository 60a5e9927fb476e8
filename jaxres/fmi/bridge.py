"""Calls a pool from JAX, under `jit`, `vmap` and both modes of differentiation.

A tangent is a linear primitive of its own. So forward mode costs one directional derivative, and
only its transpose, in reverse mode, needs a Jacobian.
"""

import _thread
import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from jaxres.errors import JaxresError
from jaxres.fmi.pool import Pool
from jaxres.precision import float64

_Mode = Literal["values", "tangent", "cotangent"]


def evaluate(pool: Pool, controls: Array, faults: Array) -> Float[Array, "cases sensors+1"]:
    """Each case's sensors, and in a last column its status."""
    return _call.bind(controls, faults, pool=pool, mode="values", free=())


# Its operands are the controls, the faults and, but for values, a direction or sensors' weights.
# `free` lists the inputs that the direction can move.
_call = Primitive("fmu")


class _Interrupted(Exception):
    """Ctrl-C in a callback, where XLA turns any exception into an error of its own.

    When XLA drops this one, the interrupt is sent again, and so reaches the caller as itself.
    """

    __del__ = staticmethod(_thread.interrupt_main)


def _width(pool: Pool, mode: _Mode) -> int:
    return len(pool.setup.inputs) if mode == "cotangent" else len(pool.setup.outputs) + 1


@_call.def_abstract_eval
def _shape(controls: Any, *_: Any, pool: Pool, mode: _Mode, free: tuple[int, ...]) -> Any:
    return jax.core.ShapedArray((controls.shape[0], _width(pool, mode)), np.dtype(np.float64))


def _on_host(*operands: np.ndarray, pool: Pool, mode: _Mode, free: tuple[int, ...]) -> np.ndarray:
    inputs = np.hstack(operands[:2])
    if mode == "values":
        return pool.values(inputs)
    if mode == "tangent":
        return np.pad(pool.derivatives(inputs, operands[2]), [(0, 0), (0, 1)])
    return pool.gradients(inputs, operands[2][:, :-1], np.array(free, dtype=int))


@_call.def_impl
@float64
def _eagerly(*operands: Any, **params: Any) -> Array:
    return jnp.asarray(_on_host(*map(np.asarray, operands), **params))


@float64
def _staged(*operands: Array, **params: Any) -> Array:
    # The callback may run on a thread where float64 is off, so its result travels as raw words.
    def host(*arrays: np.ndarray) -> tuple[np.ndarray]:
        try:
            result = np.ascontiguousarray(_on_host(*arrays, **params))
        except KeyboardInterrupt:
            raise _Interrupted from None
        return (result.view(np.uint32).reshape(*result.shape, 2),)

    shape = (len(operands[0]), _width(params["pool"], params["mode"]), 2)
    words = _callback.bind(*operands, host=host, shape=shape)
    return jax.lax.bitcast_convert_type(words, jnp.float64)


def _jvp(primals: Any, tangents: Any, *, pool: Pool, mode: _Mode, free: tuple[int, ...]) -> Any:
    bind = functools.partial(_call.bind, *primals[:2], pool=pool)
    result = bind(*primals[2:], mode=mode, free=free)
    moving = [type(tangent) is not ad.Zero for tangent in tangents[:2]]
    if mode == "values":
        columns = np.repeat(moving, [primal.shape[1] for primal in primals])
        direction = jnp.concatenate([ad.instantiate_zeros(tangent) for tangent in tangents], axis=1)
        return result, bind(direction, mode="tangent", free=tuple(np.flatnonzero(columns).tolist()))
    if any(moving):
        raise JaxresError("an FMU has no second derivatives: train a surrogate of it for those")
    return result, bind(tangents[2], mode=mode, free=free)


def _transpose(
    weights: Any, controls: Any, faults: Any, _: Any, *, mode: _Mode, **params: Any
) -> Any:
    other = "cotangent" if mode == "tangent" else "tangent"
    dense = ad.instantiate_zeros(weights)
    return None, None, _call.bind(controls, faults, dense, mode=other, **params)


def _batch(operands: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    # The new axis goes second, so that the directions of one case stay side by side.
    spread = [
        jnp.repeat(operand[:, None], size, axis=1)
        if axis is None
        else jnp.moveaxis(operand, axis, 1)
        for operand, axis in pairs
    ]
    cases = len(spread[0])
    result = _call.bind(*(x.reshape(cases * size, x.shape[2]) for x in spread), **params)
    return result.reshape(cases, size, result.shape[1]), 1


mlir.register_lowering(_call, mlir.lower_fun(_staged, multiple_results=False), cacheable=False)
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
batching.primitive_batchers[_call] = _batch

# `jax.pure_callback` would wrap the operands as JAX arrays, and so round them to float32 there.
_callback = Primitive("fmu_callback")
_callback.def_abstract_eval(lambda *_, host, shape: jax.core.ShapedArray(shape, np.uint32))


def _emit(context: Any, *operands: Any, host: Callable[..., Any], shape: tuple[int, ...]) -> Any:
    avals = context.avals_in, context.avals_out
    return mlir.emit_python_callback(
        context, host, None, list(operands), *avals, has_side_effect=False, returns_token=False
    )[0]


mlir.register_lowering(_callback, _emit, cacheable=False)
