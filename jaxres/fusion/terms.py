"""One case's arithmetic as a list of scalar operations, with what is known worked out at once."""

import math
from collections.abc import Callable, Sequence

COMPARISONS = frozenset({"LT", "LE", "GT", "GE", "EQ", "NE"})
_LOGIC = frozenset({"and", "or", "not"})
_COMMUTATIVE = frozenset({"add", "multiply", "and", "or"})


class Term:
    """A StableHLO operation on earlier terms and numbers, or the `input` (table, row)."""

    __slots__ = ("is_flag", "number", "operands", "operation")

    def __init__(self, number: int, operation: str, operands: tuple) -> None:
        self.number, self.operation, self.operands = number, operation, operands
        self.is_flag = operation in COMPARISONS or operation in _LOGIC


Value = Term | float | bool


class Tape:
    """Makes each distinct term once, and none that a zero, a one or a known flag makes idle.

    Signs and powers of two, which derivatives are full of, are moved outwards until they cancel.
    That changes no rounding.
    """

    def __init__(self) -> None:
        self._terms: dict[tuple, Term] = {}

    def apply(self, operation: str, *operands: Value) -> Value:
        # A known zero is a term that the function does not have, so it hides no NaN.
        asked: tuple = (operation, *operands)
        match asked:
            case ("add", 0, same) | ("add" | "subtract", same, 0):
                return same
            case ("multiply" | "divide", 0, _) | ("multiply", _, 0):
                return 0.0
            case ("negate", other) | ("subtract", 0, other):
                return self._times(-1.0, other)
            case ("divide", other, divisor) if _is_exact_factor(divisor):
                return self._times(1 / divisor, other)
            case ("multiply", one, other):
                return self._times(one, other)
            case ("add" | "subtract", one, other):
                return self._sum(one, other, 1.0 if operation == "add" else -1.0)
            case ("abs" | "sqrt", Term() as term):
                return self._magnitude(operation, term)
            case ("select", bool(flag), if_true, if_false):
                return if_true if flag else if_false
            case ("select", _, if_true, if_false) if if_true == if_false:
                return if_true
            case ("and" | "or", bool(flag), other) | ("and" | "or", other, bool(flag)):
                return other if flag == (operation == "and") else flag
        return self._term(operation, *operands)

    def _term(self, operation: str, *operands: Value) -> Term:
        if operation in _COMMUTATIVE and _rank(operands[0]) > _rank(operands[1]):
            operands = operands[::-1]
        key = (operation, *operands)
        if key not in self._terms:
            self._terms[key] = Term(len(self._terms), operation, operands)
        return self._terms[key]

    def _times(self, one: Value, other: Value) -> Value:
        (factor, one), (other_factor, other) = _factored(one), _factored(other)
        product = other if one == 1 else one if other == 1 else self._term("multiply", one, other)
        factor *= other_factor
        if not isinstance(product, Term):
            return factor * product
        return product if factor == 1 else self._term("multiply", factor, product)

    def _sum(self, one: Value, other: Value, sign: float) -> Value:
        (factor, core), (other_factor, other_core) = _factored(one), _factored(other)
        other_factor *= sign
        if factor == other_factor and core is other_core:
            return self._times(2 * factor, core)
        if factor == other_factor:
            return self._times(factor, self._term("add", core, other_core))
        if factor == -other_factor:
            cores = (core, other_core) if factor > 0 else (other_core, core)
            return self._times(abs(factor), self._term("subtract", *cores))
        return self._term("add" if sign > 0 else "subtract", one, other)

    def _magnitude(self, operation: str, term: Term) -> Value:
        factor, core = _factored(term)
        assert isinstance(core, Term)
        squared = core.operation == "multiply" and core.operands[0] is core.operands[1]
        if operation == "abs":
            return self._times(abs(factor), core if squared else self._term("abs", core))
        if factor < 0 or not _is_exact_factor(math.sqrt(factor)):
            return self._term("sqrt", term)
        root = self._term("abs", core.operands[0]) if squared else self._term("sqrt", core)
        return self._times(math.sqrt(factor), root)


def _is_exact_factor(value: Value) -> bool:
    return not isinstance(value, Term) and abs(math.frexp(value)[0]) == 0.5


def _factored(value: Value) -> tuple[float, Value]:
    """A signed power of two, and the rest."""
    if not isinstance(value, Term):
        return (value, 1.0) if _is_exact_factor(value) else (1.0, value)
    if value.operation == "multiply" and _is_exact_factor(value.operands[0]):
        return value.operands
    return 1.0, value


def _rank(value: Value) -> int:
    return value.number if isinstance(value, Term) else -1


def needed_for(results: Sequence[Value], within: Callable[[Term], bool]) -> list[Term]:
    """The terms `within` some set that the results rest on.

    Each comes just after its operands, so that few values are alive at any point of the list.
    """
    ordered: list[Term] = []
    seen: set[Term] = set()
    waiting = [(value, False) for value in reversed(results)]
    while waiting:
        value, ready = waiting.pop()
        if isinstance(value, Term) and ready:
            ordered.append(value)
        elif isinstance(value, Term) and value not in seen and within(value):
            seen.add(value)
            waiting += [(value, True), *((operand, False) for operand in reversed(value.operands))]
    return ordered
