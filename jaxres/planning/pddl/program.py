"""Formulas as tables of instructions, and the one JAX loop that runs them on arrays of states.

The tables are data, padded to a few sizes. So compiled code does not grow with the number of
ground operators, and problems of like size share it. Registers are rows with a lane for each state.
"""

import enum
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxres.planning.pddl.terms import ROUNDING, TOLERANCE, Formula, Term

_BLOCK = 8  # instructions that run side by side
_ZERO = -1  # the last register, which nothing writes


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

    register: Int[Array, "*shape"]
    scale: Float[Array, "*shape"]
    offset: Float[Array, "*shape"]

    def at(self, index: Array | int) -> "Taps":
        return Taps(*(part[index] for part in self))

    def read(self, registers: Float[Array, "registers lanes"]) -> Float[Array, "*shape lanes"]:
        rows = registers.at[self.register].get(mode="promise_in_bounds")
        return rows * self.scale[..., None] + self.offset[..., None]


class Program(eqx.Module):
    """Blocks of instructions, of which `length` are in use, and where the results end up."""

    ops: Int[Array, "blocks block"]
    operands: Taps  # blocks, 2, block
    length: Int[Array, ""]
    results: tuple[Taps, ...]

    def registers(self, inputs: Float[Array, "inputs lanes"]) -> Float[Array, "registers lanes"]:
        first = len(inputs)

        def run_block(block: Array, registers: Array) -> Array:
            a, b = self.operands.at(block).read(registers)
            op, result = self.ops[block][:, None], jnp.where(a > 0.5, b, 0.0)
            quotient, above = jnp.where(b == 0, jnp.nan, a / b), (a > b).astype(a.dtype)
            others = (a + b, a * b, quotient, jnp.minimum(a, b), jnp.maximum(a, b), above)
            for code, other in enumerate(others):
                result = jnp.where(op == code, other, result)
            return jax.lax.dynamic_update_slice_in_dim(registers, result, first + block * _BLOCK, 0)

        registers = jnp.pad(inputs, ((0, self.ops.size + 1), (0, 0)))
        return jax.lax.fori_loop(0, self.length, run_block, registers)

    def __call__(self, inputs: Float[Array, "inputs lanes"]) -> list[Array]:
        registers = self.registers(inputs)
        return [taps.read(registers) for taps in self.results]


class Builder:
    """Collects instructions. One that is asked for twice runs once."""

    def __init__(self, inputs: int) -> None:
        self._inputs = inputs
        self._instructions: dict[tuple[Op, Value, Value], int] = {}
        self._depths = [0] * inputs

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
        if (op, a, b) not in self._instructions:
            self._instructions[op, a, b] = len(self._depths)
            depths = [0 if each.is_constant else self._depths[each.register] for each in (a, b)]
            self._depths.append(max(depths) + 1)
        return Value(self._instructions[op, a, b])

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

    def _layout(self) -> dict[int, int]:
        """Each register's final place: in a later block than those that it reads."""
        places = {register: register for register in range(_ZERO, self._inputs)}
        free = 0
        by_depth = sorted(self._instructions.items(), key=lambda item: self._depths[item[1]])
        for (_, a, b), register in by_depth:
            latest = max(places[a.register], places[b.register]) - self._inputs
            free = max(free, (latest // _BLOCK + 1) * _BLOCK)
            places[register] = self._inputs + free
            free += 1
        return places

    def blocks(self) -> int:
        return (max(self._layout().values()) - self._inputs) // _BLOCK + 1

    def program(
        self, blocks: int, *results: Sequence[Value] | Sequence[Sequence[Value]]
    ) -> Program:
        """The tables, with room for this many `blocks`."""
        places = self._layout()
        moved = np.empty(len(places), np.int32)
        moved[list(places)] = list(places.values())
        moved[_ZERO] = self._inputs + blocks * _BLOCK

        def taps(values: object) -> Taps:
            register, scale, offset = np.moveaxis(np.array(values, dtype=float), -1, 0)
            return Taps(*jax.device_put((moved[register.astype(int)], scale, offset)))

        ops = np.zeros((blocks, _BLOCK), np.int32)
        operands = np.tile(constant(0.0), (blocks, 2, _BLOCK, 1))
        for (op, a, b), register in self._instructions.items():
            block, slot = divmod(places[register] - self._inputs, _BLOCK)
            ops[block, slot], operands[block, :, slot] = op, (a, b)
        length = np.int32((max(places.values()) - self._inputs) // _BLOCK + 1)
        return Program(
            jax.device_put(ops), taps(operands), jax.device_put(length), tuple(map(taps, results))
        )


_FOLDED = {
    "+": Op.ADD,
    "*": Op.MULTIPLY,
    "/": Op.DIVIDE,
    "and": Op.MIN,
    "min": Op.MIN,
    "or": Op.MAX,
    "max": Op.MAX,
}
