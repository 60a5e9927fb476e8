"""`fused`: the primitive that stands for an unrolled function, and its rules."""

import functools
import os
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func
from jax.interpreters import batching, mlir
from jaxtyping import Array, Float

from jaxres.fusion import emission
from jaxres.fusion.program import Program
from jaxres.fusion.unrolling import Unsupported, unroll

# XLA aborts the process on a fusion that it does not expect, as 0.12.0 does on these. A version
# is added once tests/test_fusion.py passes with it.
_TRIED_WITH = frozenset({"0.10.0", "0.10.1", "0.10.2", "0.11.0", "0.11.1", "0.11.2", "0.12.1"})
_MOST_TERMS, _MOST_ROWS = 8000, 400  # a thousand terms take about a second to compile
_LEAST_CASES = 16  # fewer are no quicker in a loop
# XLA moves a `while` that touches under 1,024 bytes to an emitter that aborts on our loops.
_LEAST_BYTES = 2048


def available() -> bool:
    """Whether loops are made at all. Without them results are the same to rounding."""
    tried = jaxlib.__version__ in _TRIED_WITH and jax.default_backend() == "cpu"
    return tried and os.environ.get("JAXRES_FUSION") != "0"


def fused(
    function: Callable[..., Float[Array, "rows cases"]], static: Hashable, *tables: Any
) -> Float[Array, "rows cases"]:
    """`function(static, *tables)`, as a loop over the cases where that is possible.

    `tables` are pytrees of float arrays of one type, with rows and either the cases or a single
    column for all of them. No case may depend on another. The loop has no derivatives.
    """
    leaves, tree = jax.tree.flatten(tables)
    cases, dtypes = max(table.shape[1] for table in leaves), {table.dtype for table in leaves}
    if available() and cases >= _LEAST_CASES and len(dtypes) == 1:
        program = _program(function, static, tree, tuple(map(len, leaves)))
        if program and len(program.results) * cases * leaves[0].dtype.itemsize >= _LEAST_BYTES:
            return _loop.bind(*leaves, program=program)
    return function(static, *tables)


@functools.lru_cache(maxsize=128)
def _program(
    function: Callable[..., Array], static: Hashable, tree: Any, rows: tuple[int, ...]
) -> Program | None:
    def of_leaves(*leaves: Array) -> Array:
        return function(static, *jax.tree.unflatten(tree, leaves))

    one_case = [jax.ShapeDtypeStruct((count, 1), np.float64) for count in rows]
    try:
        result = unroll(jax.make_jaxpr(of_leaves)(*one_case))
    except Unsupported:
        return None
    program = Program(result.ravel().tolist())
    return program if len(program.terms) <= _MOST_TERMS and len(result) <= _MOST_ROWS else None


_loop = Primitive("loop_over_cases")


@_loop.def_impl
def _evaluate(*tables: Array, program: Program) -> Array:
    with jax.disable_jit(False):
        return _compiled(*tables, program=program)


_compiled = jax.jit(_loop.bind, static_argnames="program")


@_loop.def_abstract_eval
def _shape(*tables: Any, program: Program) -> Any:
    cases = max(table.shape[1] for table in tables)
    return jax.core.ShapedArray((len(program.results), cases), tables[0].dtype)


def _lower(context: Any, *tables: Any, program: Program, on_cpu: bool) -> Any:
    outer, shapes = context.module_context, [table.shape for table in context.avals_in]
    marked = on_cpu and not outer.lowering_parameters.for_export  # the mark is not portable
    text = emission.module(program, shapes, context.avals_in[0].dtype, marked=marked)
    own = ir.Module.parse(text, outer.context)
    result = ir.RankedTensorType.get(context.avals_out[0].shape, tables[0].type.element_type)
    name = mlir.merge_mlir_modules(outer.module, _loop.name, own, dst_symtab=outer.symbol_table)
    return func.CallOp([result], ir.FlatSymbolRefAttr.get(name), list(tables)).results


def _batch(_: Any, tables: Any, axes: Any, *, program: Program) -> tuple[Array, int | None]:
    """A batch adds cases."""
    if all(axis is None for axis in axes):
        return _loop.bind(*tables, program=program), None
    by_row = [
        table[:, None] if axis is None else jnp.moveaxis(table, axis, 1)
        for table, axis in zip(tables, axes, strict=True)
    ]
    both = np.broadcast_shapes(*(table.shape[1:] for table in by_row))
    spread = [
        table if table.shape[1:] == (1, 1) else jnp.broadcast_to(table, (len(table), *both))
        for table in by_row
    ]
    flat = [table.reshape(len(table), table.shape[1] * table.shape[2]) for table in spread]
    return _loop.bind(*flat, program=program).reshape(len(program.results), *both), 1


mlir.register_lowering(_loop, functools.partial(_lower, on_cpu=False))
mlir.register_lowering(_loop, functools.partial(_lower, on_cpu=True), platform="cpu")
batching.fancy_primitive_batchers[_loop] = _batch
