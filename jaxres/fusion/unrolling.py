"""Runs a traced function on arrays of terms, which leaves the arithmetic and none of the moving."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxres.fusion.terms import Tape, Term, Value

# For each primitive, its StableHLO operation and what NumPy does where all operands are known.
_ARITHMETIC: dict[str, tuple[str, Callable[..., Any]]] = {
    "add": ("add", np.add),
    "add_any": ("add", np.add),
    "sub": ("subtract", np.subtract),
    "mul": ("multiply", np.multiply),
    "div": ("divide", np.divide),
    "neg": ("negate", np.negative),
    "abs": ("abs", np.abs),
    "sign": ("sign", np.sign),
    "sqrt": ("sqrt", np.sqrt),
    "exp": ("exponential", np.exp),
    "tanh": ("tanh", np.tanh),
    "max": ("maximum", np.maximum),
    "min": ("minimum", np.minimum),
    "and": ("and", np.logical_and),
    "or": ("or", np.logical_or),
    "not": ("not", np.logical_not),
    "lt": ("LT", np.less),
    "le": ("LE", np.less_equal),
    "gt": ("GT", np.greater),
    "ge": ("GE", np.greater_equal),
    "eq": ("EQ", np.equal),
    "ne": ("NE", np.not_equal),
}
_LOGIC = ("and", "or", "not")
_SCATTERS = {"scatter": None, "scatter-add": "add", "scatter-sub": "sub"}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


class Unsupported(Exception):
    """The function does something that has no place in one vectorised loop."""


def unroll(traced: ClosedJaxpr) -> np.ndarray:
    """The terms of the result, for a function of tables that was traced for one case."""
    if any(isinstance(constant, Tracer) for constant in traced.consts):
        raise Unsupported("a traced value that is not one of the tables")
    tape = Tape()
    tables = [np.empty(kind.shape, object) for kind in traced.in_avals]
    for number, table in enumerate(tables):
        table[:, 0] = [tape.apply("input", number, row) for row in range(len(table))]
    with np.errstate(all="ignore"):
        return _Interpreter(tape).run(traced, tables)[0].astype(object)


class _Interpreter:
    """Arrays of objects hold some terms; other arrays are known."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape

    def run(self, traced: ClosedJaxpr, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        code = traced.jaxpr
        values = dict(zip(code.constvars, map(np.asarray, traced.consts), strict=True))
        values.update(zip(code.invars, arguments, strict=True))

        def read(name: Any) -> np.ndarray:
            return np.asarray(name.val) if isinstance(name, Literal) else values[name]

        for step in code.eqns:
            results = self._step(step, *map(read, step.invars))
            results = results if step.primitive.multiple_results else [results]
            values.update(zip(step.outvars, map(np.asarray, results), strict=True))
        return [read(name) for name in code.outvars]

    def _step(self, step: JaxprEqn, *operands: np.ndarray) -> Any:
        name, given = step.primitive.name, step.params
        if name in _CALLS:
            return self.run(given[_CALLS[name]], operands)
        if name in _SCATTERS:
            return self._scatter(_SCATTERS[name], given["dimension_numbers"], *operands)
        kinds: list[Any] = [value.aval for value in (*step.outvars[:1], *step.invars)]
        unknown = any(operand.dtype == object for operand in operands)
        if not kinds or (kinds[0].dtype.kind not in "fb" and (unknown or name == "div")):
            raise Unsupported(f"{name}, which gives no float or flag")
        if name in _ARITHMETIC and (name in _LOGIC) == (kinds[1].dtype == bool):
            return self._apply(name, *operands)
        if name in ("square", "integer_pow"):
            return self._power(operands[0], given.get("y", 2))
        if name == "one_minus_square":
            return self._apply("sub", 1.0, self._power(operands[0], 2))
        if name == "select_n" and kinds[1].dtype == bool:
            return self._select(operands[0], operands[2], operands[1])
        if name == "convert_element_type":
            return self._convert(operands[0], kinds[1].dtype, kinds[0].dtype)
        return _moved(name, given, kinds[0].shape, *operands)

    def _apply(self, name: str, *operands: Any) -> np.ndarray:
        operation, if_known = _ARITHMETIC[name]
        if all(np.asarray(operand).dtype != object for operand in operands):
            return if_known(*operands)

        def one(*values: Value) -> Value:
            for value in values:
                if isinstance(value, Term):
                    return self._tape.apply(operation, *values)
            return if_known(*values).item()

        return np.asarray(np.frompyfunc(one, len(operands), 1)(*operands), dtype=object)

    def _select(self, flags: np.ndarray, if_true: Any, if_false: Any) -> np.ndarray:
        if flags.dtype != object:
            return np.where(flags, if_true, if_false)
        if any(map(_is_flag, (*np.ravel(if_true)[:1].tolist(), *np.ravel(if_false)[:1].tolist()))):
            otherwise = self._apply("and", self._apply("not", flags), if_false)
            return self._apply("or", self._apply("and", flags, if_true), otherwise)
        choose = np.frompyfunc(functools.partial(self._tape.apply, "select"), 3, 1)
        return np.asarray(choose(flags, if_true, if_false), dtype=object)

    def _power(self, base: np.ndarray, exponent: int) -> np.ndarray:
        product = np.ones(base.shape)
        for _ in range(abs(exponent)):
            product = self._apply("mul", product, base)
        return product if exponent >= 0 else self._apply("div", 1.0, product)

    def _convert(self, values: np.ndarray, old: np.dtype, new: np.dtype) -> np.ndarray:
        """All numbers in a loop have the width of its tables."""
        if values.dtype != object:
            return values.astype(new)
        if old.kind == new.kind:
            return values
        return self._select(values, 1.0, 0.0) if old.kind == "b" else self._apply("ne", values, 0.0)

    def _scatter(
        self, name: str | None, axes: Any, table: np.ndarray, rows: np.ndarray, new: np.ndarray
    ) -> np.ndarray:
        table = table.astype(object)
        for at, row in enumerate(_whole_rows(axes[:3], table, rows, new.shape)):
            table[row] = new[at] if name is None else self._apply(name, table[row], new[at])
        return table


def _is_flag(value: Value) -> bool:
    return value.is_flag if isinstance(value, Term) else isinstance(value, bool)


def _whole_rows(axes: tuple, table: np.ndarray, rows: np.ndarray, moved: tuple) -> np.ndarray:
    """The indices of a gather or scatter, which must be known and pick whole rows."""
    by_rows = tuple(map(tuple, axes)) == ((1,), (0,), (0,))
    if not by_rows or rows.dtype == object or moved != (len(rows), *table.shape[1:]):
        raise Unsupported("indexing that is not by known rows")
    if ((rows < 0) | (rows >= len(table))).any():
        raise Unsupported("rows that are out of range")
    return rows[:, 0]


def _moved(name: str, given: dict[str, Any], shape: tuple[int, ...], *operands: np.ndarray) -> Any:
    """The result of a primitive that only moves values about."""
    table = operands[0] if operands else np.empty(0)
    match name:
        case "copy" | "stop_gradient" | "squeeze":
            return table.reshape(shape)
        case "reshape" if given["dimensions"] is None:
            return table.reshape(shape)
        case "broadcast_in_dim":
            sizes = dict(zip(given["broadcast_dimensions"], table.shape, strict=True))
            placed = table.reshape([sizes.get(axis, 1) for axis in range(len(shape))])
            return np.broadcast_to(placed, shape)
        case "concatenate":
            return np.concatenate(operands, axis=given["dimension"])
        case "split":
            return np.split(table, np.cumsum(given["sizes"][:-1]), axis=given["axis"])
        case "slice":
            strides = given["strides"] or [1] * table.ndim
            return table[tuple(map(slice, given["start_indices"], given["limit_indices"], strides))]
        case "gather":
            return table[_whole_rows(given["dimension_numbers"][:3], table, operands[1], shape)]
    raise Unsupported(name)
