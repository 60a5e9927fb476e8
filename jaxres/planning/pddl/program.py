"""Formulas as tables of instructions, and the one JAX loop that runs them on arrays of states.

The tables are data, padded to a few sizes. So compiled code does not grow with the number of
ground operators, and problems of like size share it. Registers are rows with a lane for each state.
"""

import enum
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Float, Int

from jaxres.planning.pddl.terms import ROUNDING, TOLERANCE, Formula, Term

_ZERO = -1  # a register that nothing writes


class Op(enum.IntEnum):
    ADD = 0
    MULTIPLY = 1
    DIVIDE = 2
    MIN = 3
    MAX = 4
    ABOVE = 5  # 1 where a > b, else 0
    GATE = 6  # b where a is true, else 0 whatever b is


class Value(NamedTuple):
    """`scale * register + offset`, which makes constants, signs and `not` free."""

    register: int
    scale: float = 1.0
    offset: float = 0.0

    @property
    def is_constant(self) -> bool:
        return self.register == _ZERO

    def affine(self, scale: float, offset: float = 0.0) -> "Value":
        own = 1.0 if self.is_constant else self.scale * scale
        return Value(self.register, own, self.offset * scale + offset)

    def negation(self) -> "Value":
        return self.affine(-1.0, 1.0)


def constant(number: float) -> Value:
    return Value(_ZERO, 1.0, number)


def size_class(size: int, least: int, growth: int = 2) -> int:
    """The first of `least`, `least * growth`, ... that holds `size`."""
    while least < size:
        least *= growth
    return least


class Taps(NamedTuple):
    """An array of `Value`s."""

    register: Any
    scale: Any
    offset: Any

    def at(self, index: Array | int) -> "Taps":
        return Taps(*(part[index] for part in self))

    def read(self, registers: Float[Array, "registers lanes"]) -> Float[Array, "*shape lanes"]:
        rows = registers.at[self.register.ravel()].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        return rows.reshape(*self.scale.shape, -1) * self.scale[..., None] + self.offset[..., None]


class Program(eqx.Module):
    """Instructions, of which `length` are in use, and where the results end up."""

    codes: Int[Array, "instructions 4"]  # the operation, its two operands' registers, and its own
    numbers: Float[Array, "instructions 4"]  # each operand's scale and offset
    length: Int[Array, ""]
    results: tuple[Taps, ...]
    spare: int = eqx.field(static=True)  # registers beyond the inputs

    def registers(self, inputs: Float[Array, "inputs lanes"]) -> Float[Array, "registers lanes"]:
        registers = jnp.pad(inputs, ((0, self.spare), (0, 0)))
        registers = _run(self.codes, self.numbers, self.length, registers)
        # A hint that makes the loop one CPU kernel, where it would launch six an instruction.
        return set_xla_metadata(registers, xla_cpu_small_call="true", inlineable="false")

    def __call__(self, inputs: Float[Array, "inputs lanes"]) -> list[Array]:
        registers = self.registers(inputs)
        return [taps.read(registers) for taps in self.results]


@jax.jit
def _run(codes: Array, numbers: Array, length: Array, registers: Array) -> Array:
    # XLA vectorises whole rows sliced one at a time; a gather of several is slower.
    def run_one(at: Array, registers: Array) -> Array:
        (op, first, second, own), terms = _row(codes, at), _row(numbers, at)
        a = _row(registers, first) * terms[0] + terms[1]
        b = _row(registers, second) * terms[2] + terms[3]
        quotient, above = jnp.where(b == 0, jnp.nan, a / b), (a > b).astype(a.dtype)
        others = (a + b, a * b, quotient, jnp.minimum(a, b), jnp.maximum(a, b), above)
        result = jnp.where(a > 0.5, b, 0.0)
        for code, other in enumerate(others):
            result = jnp.where(op == code, other, result)
        return jax.lax.dynamic_update_index_in_dim(
            registers, result, own, 0, allow_negative_indices=False
        )

    return jax.lax.fori_loop(0, length, run_one, registers)


def _row(table: Array, at: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(table, at, keepdims=False, allow_negative_indices=False)


class Builder:
    """Collects instructions. One that is asked for twice runs once."""

    def __init__(self, inputs: int) -> None:
        self._inputs = inputs
        self._instructions: dict[tuple[Op, Value, Value], int] = {}

    def op(self, op: Op, a: Value, b: Value) -> Value:
        for fixed, other in ((a, b), (b, a)):
            if fixed.is_constant and op == Op.ADD:
                return other.affine(1.0, fixed.offset)
            # Scaling an offset apart from its register would round differently.
            exact = other.offset == 0 or abs(fixed.offset) == 1 or other.is_constant
            if fixed.is_constant and op == Op.MULTIPLY and exact and math.isfinite(fixed.offset):
                return other.affine(fixed.offset)
        if op == Op.GATE and a.is_constant:
            return b if a.offset else constant(0.0)
        if op == Op.GATE and b.is_constant and math.isfinite(b.offset):
            return a.affine(b.offset) if b.offset else b
        fresh = self._inputs + len(self._instructions)
        return Value(self._instructions.setdefault((op, a, b), fresh))

    def fold(self, op: Op, values: Iterable[Value]) -> Value:
        """Combine pair by pair, so that the tree stays shallow."""
        level = list(values)
        while len(level) > 1:
            pairs = zip(level[::2], level[1::2], strict=False)
            level = [self.op(op, a, b) for a, b in pairs] + level[len(level) // 2 * 2 :]
        return level[0]

    def choose(self, condition: Value, yes: Value, no: Value) -> Value:
        gated = self.op(Op.GATE, condition, yes), self.op(Op.GATE, condition.negation(), no)
        return self.op(Op.ADD, *gated)

    def formula(self, formula: Formula, slack: float = ROUNDING, shift: int = 0) -> Value:
        """`slack` is the tolerance of >=, and `shift` is the input at which the state starts."""
        if not isinstance(formula, Term):
            return constant(formula)
        op = formula.op
        if op == "variable":
            return Value(formula.args[0] + shift)
        args = [self.formula(arg, slack, shift) for arg in formula.args]
        if op in (">", ">="):
            return self.op(Op.ABOVE, args[0], constant(ROUNDING if op == ">" else -slack))
        if op in ("=", "!="):
            sides = self.op(Op.MAX, args[0], args[0].affine(-1.0)), constant(TOLERANCE)
            return self.op(Op.ABOVE, *(sides if op == "!=" else sides[::-1]))
        if op == "not":
            return args[0].negation()
        return self.choose(*args) if op == "if" else self.fold(_FOLDED[op], args)

    def listing(self, *results: Sequence[Value] | Sequence[Sequence[Value]]) -> "Listing":
        """The instructions that these arrays of results need, with registers used again."""
        tables = [np.array(values, dtype=float) for values in results]
        needed = {int(register) for table in tables for register in table[..., 0].flat}
        wanted = []
        for (op, a, b), register in reversed(self._instructions.items()):
            if register in needed:
                last_read = {a.register, b.register} - needed
                needed |= last_read
                wanted.append((op, a, b, register, last_read))
        places = np.arange(self._inputs + len(self._instructions) + 1)
        places[_ZERO], count = self._inputs, self._inputs + 1
        codes, numbers, free = [], [], []
        for op, a, b, register, last_read in reversed(wanted):
            free += [places[each] for each in sorted(last_read) if each >= self._inputs]
            places[register], count = (free.pop(), count) if free else (count, count + 1)
            codes.append((op, places[a.register], places[b.register], places[register]))
            numbers.append((a.scale, a.offset, b.scale, b.offset))
        taps = [
            Taps(places[table[..., 0].astype(int)].astype(np.int32), table[..., 1], table[..., 2])
            for table in tables
        ]
        return Listing(codes, numbers, tuple(taps), count - self._inputs)


class Listing(NamedTuple):
    """A program before it is padded."""

    codes: Sequence[tuple[int, ...]]
    numbers: Sequence[tuple[float, ...]]
    results: tuple[Taps, ...]
    spare: int

    def program(self, instructions: int, spare: int) -> Program:
        codes, numbers = np.zeros((instructions, 4), np.int32), np.zeros((instructions, 4))
        if self.codes:
            codes[: len(self.codes)], numbers[: len(self.codes)] = self.codes, self.numbers
        length = np.int32(len(self.codes))
        tables, results = jax.device_put(((codes, numbers, length), self.results))
        return Program(tables[0], tables[1], tables[2], results, spare)


_FOLDED = {
    "+": Op.ADD,
    "*": Op.MULTIPLY,
    "/": Op.DIVIDE,
    "and": Op.MIN,
    "min": Op.MIN,
    "or": Op.MAX,
    "max": Op.MAX,
}
