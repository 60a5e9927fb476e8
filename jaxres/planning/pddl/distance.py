"""An estimate of the moves from a state to the goal, built as part of a program.

It is the additive relaxation: a wanted fact costs its cheapest achiever, and an achiever costs the
sum of what it wants. Facts are swept from those farthest from the goal to the nearest, in an order
that is fixed beforehand. Infinity means that nothing can achieve some wanted fact: a proof.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from jaxres.planning.pddl.builder import ZERO, Builder, Value, constant
from jaxres.planning.pddl.evaluation import evaluator
from jaxres.planning.pddl.problem import Effect
from jaxres.planning.pddl.task import CLOCK, Task
from jaxres.planning.pddl.terms import (
    COMPARISONS,
    TOLERANCE,
    Formula,
    Term,
    conjuncts,
    make,
    negate,
    parts,
    slopes,
    variables,
)

_FACTS = ("variable", "not", *COMPARISONS)
_USUAL_STEPS = 10  # to close the initial gap of a comparison, where no rate is known
_MOST_STEPS = 1e5  # also the cost of a comparison that is still undefined
_ACHIEVERS_FOR_TWO_SWEEPS = 200
_MOST_ACHIEVERS = 20_000  # farther from the goal than these, facts are not traced back
_FACTORING_DEPTH = 4


class Distance:
    """The estimate for one task, counting `step` of waiting as one move."""

    def __init__(self, task: Task, builder: Builder, step: float) -> None:
        self._task, self._builder, self._step = task, builder, step
        self._achievers: dict[Term, list[Formula]] = {}
        self._pace: dict[Term, float] = {}
        self._costs: dict[Term, Value] = {}
        self._upkeep = _upkeep(task.invariant)
        self._depth = self._size = 0
        level = list(parts(task.goal, _FACTS))
        while level and self._size < _MOST_ACHIEVERS:
            following = [fact for wanted in level for fact in self._trace(wanted)]
            level, self._depth = list(dict.fromkeys(following)), self._depth + 1

    def value(self) -> Value:
        ways = {fact: _any_of(conditions) for fact, conditions in self._achievers.items()}
        for _ in range(2 if self._size <= _ACHIEVERS_FOR_TWO_SWEEPS else 1):
            for fact, condition in reversed(ways.items()):
                self._costs[fact] = self._unless_true(fact, self._cost(condition))
        return self._cost(self._task.goal)

    def _trace(self, fact: Term) -> Iterator[Term]:
        """Note what achieves a fact, and yield the facts that this wants in turn."""
        if fact in self._achievers or self._size >= _MOST_ACHIEVERS:
            return
        found = self._numeric(fact) if fact.op in COMPARISONS else self._logical(fact)
        self._achievers[fact] = list(dict.fromkeys(found))
        self._size += len(self._achievers[fact])
        for condition in self._achievers[fact]:
            yield from parts(condition, _FACTS)

    def _logical(self, fact: Term) -> Iterator[Formula]:
        [at] = variables(fact)
        for operator, effect in self._task.changes[at]:
            if effect.value == (fact.op != "not"):
                yield make("and", operator.condition, effect.condition)

    def _numeric(self, fact: Term) -> Iterator[Formula]:
        paces = []
        for at, slope in slopes(fact.args[0]).items():
            if at == CLOCK or at in self._task.attached_outputs:
                yield 1.0
            for operator, effect in self._task.changes[at]:
                if effect.op == "assign" and _spoils(effect, fact):
                    continue
                gain = math.nan
                if effect.op != "assign" and not isinstance(effect.value, Term):
                    gain = slope * effect.value * (self._step if effect.op == "rate" else 1.0)
                if gain == 0 or (gain < 0 and fact.op in (">", ">=")):
                    continue
                paces += [abs(gain)] if math.isfinite(gain) else []
                needs = self._upkeep[operator.condition] if effect.op == "rate" else []
                yield make("and", operator.condition, effect.condition, *needs)
        if paces:
            self._pace[fact] = max(paces)

    def _cost(self, condition: Formula) -> Value:
        if not isinstance(condition, Term):
            return constant(0.0 if condition else math.inf)
        if condition.op in ("and", "or"):
            combine = self._builder.total if condition.op == "and" else self._builder.least
            return combine(map(self._cost, condition.args))
        if condition not in self._costs:  # not swept yet: a guess, as if it were far away
            self._costs[condition] = self._unless_true(condition, constant(2.0 * self._depth))
        return self._costs[condition]

    def _unless_true(self, fact: Term, preparation: Value) -> Value:
        effort = self._steps(fact) if fact.op in (">", ">=", "=") else ZERO
        total = self._builder.total([preparation, effort]).affine(1.0, 1.0)
        return self._builder.choose(fact, ZERO, total, TOLERANCE)

    def _steps(self, comparison: Term) -> Value:
        """How many moves it takes to close a comparison's gap."""
        builder, [formula] = self._builder, comparison.args
        if comparison not in self._pace:
            with np.errstate(all="ignore"):
                at_first = abs(float(evaluator(formula)(self._task.initial)))
            self._pace[comparison] = at_first / _USUAL_STEPS if 0 < at_first < math.inf else 1.0
        gap = builder.formula(formula).affine(1 / self._pace[comparison])
        size, most = builder.magnitude(gap), constant(_MOST_STEPS)
        return builder.above(most, size, size, most)


def _spoils(assignment: Effect, comparison: Term) -> bool:
    """Whether a reset, such as that of a clock, is sure to leave a comparison unmet."""
    if isinstance(assignment.value, Term) or set(parts(comparison)) != {assignment.target}:
        return False
    state = np.full(assignment.target.args[0] + 1, assignment.value)
    with np.errstate(all="ignore"):
        return not evaluator(comparison, TOLERANCE)(state)


def _upkeep(invariant: Formula) -> defaultdict[Formula, list[Formula]]:
    """What has to hold for time to pass while some atom does: a durative action's `over all`."""
    needs: defaultdict[Formula, list[Formula]] = defaultdict(list)
    for clause in conjuncts(invariant):
        if isinstance(clause, Term) and clause.op == "or":
            first, *others = clause.args
            needs[negate(first)] += [make("or", *others)] if first.op == "not" else []
    return needs


def _any_of(conditions: list[Formula], depth: int = _FACTORING_DEPTH) -> Formula:
    """Their disjunction, with what several of them want taken out, so that it is added once."""
    if len(conditions) < 2 or not depth:
        return make("or", *conditions)
    counts = Counter(part for condition in conditions for part in conjuncts(condition))
    groups = defaultdict(list)
    for wants in map(conjuncts, conditions):
        groups[max(wants, key=counts.__getitem__)].append(wants)
    ways = []
    for group in groups.values():
        common = set(group[0]).intersection(*group)
        rests = [make("and", *(part for part in wants if part not in common)) for wants in group]
        shared = [part for part in group[0] if part in common]
        ways.append(make("and", *shared, _any_of(rests, depth - 1)))
    return make("or", *ways)
