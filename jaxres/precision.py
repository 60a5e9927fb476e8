"""Float64 for the numerics, without touching the user's global JAX settings.

Our own entry points switch float64 on for their duration (`float64`). That is not enough inside a
user's float32 `jit` or `grad`: JAX batches, transposes and lowers our operations after the switch
has ended. There the whole computation hides behind one primitive, whose every rule switches
float64 on again, and whose inputs and outputs are float32.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Params = ParamSpec("Params")
Result = TypeVar("Result")
_FlatFunction = Callable[..., Sequence[Any]]


def float64(function: Callable[Params, Result]) -> Callable[Params, Result]:
    """Run a function with float64 on. The switch is per thread."""

    @functools.wraps(function)
    def switched(*args: Params.args, **kwargs: Params.kwargs) -> Result:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return switched


def call_in_float64(function: Callable[..., Result], *args: Any) -> Result:
    """Call a JAX function of pytrees in float64, under any transformation and any setting."""
    if jax.enable_x64.value:
        return function(*args)
    traced, constants = eqx.partition(args, lambda leaf: isinstance(leaf, jax.core.Tracer))
    leaves, inputs_tree = jax.tree.flatten(traced)
    if not leaves:
        with jax.enable_x64(True), jax.core.eval_context():
            return function(*args)
    output_trees = []

    def flat_function(*values: Any) -> list[Any]:
        wide = jax.tree.unflatten(inputs_tree, [_widened(value) for value in values])
        outputs, tree = jax.tree.flatten(function(*eqx.combine(wide, constants)))
        output_trees.append(tree)
        return [_narrowed(output) for output in outputs]

    outputs = _opaque.bind(*leaves, function=flat_function)
    return jax.tree.unflatten(output_trees[0], outputs)


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.floating)


def _widened(value: Any) -> Any:
    return jnp.asarray(value, jnp.float64) if _is_float(value) else value


def _narrowed(value: Any) -> Any:
    narrow = {np.dtype(np.float64): np.float32, np.dtype(np.int64): np.int32}
    return value.astype(narrow.get(value.dtype, value.dtype))


_opaque = Primitive("call_in_float64")
_opaque.multiple_results = True


@_opaque.def_impl
@float64
def _evaluate(*values: Any, function: _FlatFunction) -> Sequence[Any]:
    return function(*values)


@_opaque.def_abstract_eval
@float64
def _shapes(*values: Any, function: _FlatFunction) -> list[Any]:
    inputs = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in values]
    return [jax.core.ShapedArray(out.shape, out.dtype) for out in jax.eval_shape(function, *inputs)]


@float64
def _lower(context: Any, *values: Any, function: _FlatFunction) -> Any:
    return mlir.lower_fun(function, multiple_results=True)(context, *values)


def _batch(values: Any, axes: Any, *, function: _FlatFunction) -> tuple[Any, list[int | None]]:
    if all(axis is None for axis in axes):
        outputs = _opaque.bind(*values, function=function)
        return outputs, [None] * len(outputs)
    outputs = _opaque.bind(*values, function=jax.vmap(function, in_axes=tuple(axes)))
    return outputs, [0] * len(outputs)


def _of_some(function: _FlatFunction, values: Sequence[Any], free: list[int]) -> _FlatFunction:
    """`function`'s float outputs as a function of the inputs at `free`."""

    def restricted(*chosen: Any) -> list[Any]:
        replaced = dict(zip(free, chosen, strict=True))
        outputs = function(*(replaced.get(index, value) for index, value in enumerate(values)))
        return [output for output in outputs if _is_float(output)]

    return restricted


def _jvp(primals: Any, tangents: Any, *, function: _FlatFunction) -> tuple[Any, list[Any]]:
    count = len(primals)
    moving = [index for index, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]

    def push_forward(*values: Any) -> Any:
        at = [values[index] for index in moving]
        return jax.jvp(_of_some(function, values[:count], moving), at, list(values[count:]))[1]

    outputs = _opaque.bind(*primals, function=function)
    changes = iter(_opaque.bind(*primals, *(tangents[i] for i in moving), function=push_forward))
    return outputs, [
        next(changes) if _is_float(out) else ad.Zero(jax.typeof(out).to_tangent_aval())
        for out in outputs
    ]


def _transpose(cotangents: Any, *inputs: Any, function: _FlatFunction) -> list[Any]:
    linear = [index for index, value in enumerate(inputs) if ad.is_undefined_primal(value)]
    values = [
        jnp.zeros(value.aval.shape, value.aval.dtype) if index in linear else value
        for index, value in enumerate(inputs)
    ]
    count = len(values)

    def pull_back(*both: Any) -> Any:
        at = [both[index] for index in linear]
        return jax.vjp(_of_some(function, both[:count], linear), *at)[1](list(both[count:]))

    dense = [ad.instantiate_zeros(cotangent) for cotangent in cotangents]
    pulled = dict(zip(linear, _opaque.bind(*values, *dense, function=pull_back), strict=True))
    return [pulled.get(index) for index in range(count)]


mlir.register_lowering(_opaque, _lower)
batching.fancy_primitive_batchers[_opaque] = lambda _, *args, **params: _batch(*args, **params)
ad.primitive_jvps[_opaque] = _jvp
ad.primitive_transposes[_opaque] = _transpose
