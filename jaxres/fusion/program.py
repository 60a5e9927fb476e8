"""The terms behind a table's rows, shared out among loops of a size that XLA takes."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from jaxres.fusion.terms import Term, Value, needed_for

# XLA splits a fusion of over 2,000 operations into functions, which need layouts that it cleared.
_MOST_OPERATIONS = 1980


class Loop(NamedTuple):
    entering: list[Value]  # what it reads and does not work out
    terms: list[Term]
    leaving: list[Value]  # what later loops read, and its share of the results


class Program:
    """A table's rows, and the terms that they rest on."""

    def __init__(self, results: Sequence[Value]) -> None:
        self.results = results
        self.terms = needed_for(results, is_worked_out)

    def __repr__(self) -> str:
        return f"<{len(self.terms)} terms>"

    def loops(self, shared: Sequence[bool]) -> list[Loop]:
        """As few as will do. A table is `shared` if one column serves all cases."""

        def to_load(value: Value) -> int:
            if not isinstance(value, Term):
                return 2
            return 0 if is_worked_out(value) else 3 if shared[value.operands[0]] else 1

        def operations(loop: Loop) -> int:
            return sum(map(to_load, loop.entering)) + len(loop.terms) + len(loop.leaving)

        for count in range(len(self.terms) // _MOST_OPERATIONS + 1, len(self.terms) + 2):
            loops = _share_out(self.terms, self.results, count)
            if all(operations(loop) <= _MOST_OPERATIONS for loop in loops):
                return loops
        raise ValueError("a loop would copy too many rows")


def is_worked_out(value: Value) -> bool:
    return isinstance(value, Term) and value.operation != "input"


def _share_out(terms: list[Term], results: Sequence[Value], count: int) -> list[Loop]:
    """Loops over equal stretches of the terms, planned from the last one back."""
    loops: list[Loop] = []
    wanted, flags = set(results), {term for term in terms if term.is_flag}
    passed_on = list(dict.fromkeys(value for value in results if not is_worked_out(value)))
    for end, start in itertools.pairwise(len(terms) * at // count for at in range(count, -1, -1)):
        leaving = [*(term for term in terms[start:end] if term in wanted), *passed_on]
        if not leaving:
            continue
        # A flag is worked out anew in each loop that reads it: XLA aborts on one that is passed in.
        own = needed_for(leaving, (flags | set(terms[start:end])).__contains__)
        read = dict.fromkeys([*(value for term in own for value in term.operands), *passed_on])
        made = set(own)
        loops.append(Loop([value for value in read if value not in made], own, leaving))
        wanted, passed_on = wanted | set(loops[-1].entering), []
    return loops[::-1]
