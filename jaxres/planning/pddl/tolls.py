"""Prices on what a plan can use up, so that a beam through time saves some for later.

A reserve is a sum of flowing variables that sets off, at some limit, an event which spoils the goal
for good. A beam that only follows the cost drains it early. So each sweep adds a toll for the
share that is used, and the toll is found by bisection from how the sweeps end. It fades with time,
so that like steps do not all turn thrifty at the same price.
"""

import math
from collections.abc import Iterator

import numpy as np

from jaxres.planning.pddl.evaluation import evaluator
from jaxres.planning.pddl.layout import Layout
from jaxres.planning.pddl.task import CLOCK, Operator, Task
from jaxres.planning.pddl.terms import conjuncts, negate, parts, slopes, variables

_TIGHT = 0.95  # a reserve that is used beyond this share may have shaped the plan
_GROWTH = 3.0


class Tolls:
    def __init__(self, task: Task) -> None:
        layout = Layout(task)
        size, self._initial = layout.size, np.nan_to_num(layout.packed(task.initial))
        fatal, shares = list(_fatal_events(task)), []
        limits = [limit for event in fatal for limit in parts(event.condition, (">", ">="))]
        for gap in dict.fromkeys(limit.args[0] for limit in limits):
            slope = slopes(gap)
            with np.errstate(all="ignore"):
                left = -evaluator(gap)(task.initial)
            if slope.keys() <= task.flowing and np.isfinite([*slope.values()]).all() and left > 0:
                shares.append([slope.get(at, 0.0) / left for at in range(size)])
        self._shares = np.array(shares).reshape(len(shares), size)
        self._price, self._too_low, self._enough = np.zeros((3, len(shares)))
        self._horizon = 0.0
        others = [
            each for each in (*task.actions, *task.events, *task.processes) if each not in fatal
        ]
        read = variables(
            task.goal, task.invariant, *(f for each in others for f in each.formulas())
        )
        # A variable that matters only as part of a reserve needs no variety in the beam.
        self.covered = self._shares.any(axis=0) & ~layout.holding({*read, *task.attached_inputs})

    @property
    def fading(self) -> float:
        """The rate at which tolls fall, for each unit of time."""
        return math.log(_GROWTH) / self._horizon if self._horizon else 0.0

    @property
    def by_variable(self) -> np.ndarray:
        return self._price @ self._shares

    def learn(self, values: np.ndarray, reached: bool, spent: float) -> bool:
        """Hear of the state in which a sweep ended, and its cost. Returns whether a toll moved."""
        tight = self._shares @ (np.nan_to_num(values) - self._initial) > _TIGHT
        price, self._horizon = self._price, self._horizon or float(values[CLOCK])
        lower = (price > 0) & (reached | ~tight)
        higher = tight & ~lower & ~(reached & price.any())
        self._enough = np.where(lower, price, self._enough)
        self._too_low = np.where(higher, price, self._too_low)
        low, high = self._too_low, self._enough
        between = np.where(low > 0, np.sqrt(low * high), high / _GROWTH)
        beyond = np.where(price > 0, _GROWTH * price, spent)
        self._price = np.where(lower | higher, np.where(high > low, between, beyond), price)
        return not np.allclose(self._price, price, rtol=0.05, atol=0)


def _fatal_events(task: Task) -> Iterator[Operator]:
    wanted = set(conjuncts(task.goal))
    for event in task.events:
        for _, target, value, *_ in event.effects:
            spoils = (negate(target) if value else target) in wanted
            if spoils and all(each.value == value for _, each in task.changes[target.args[0]]):
                yield event
                break
