"""Timed plans, and the result of looking for them."""

from dataclasses import dataclass

from jaxres.files import PathLike, write_text

DECIMALS = 9


def _number(value: float) -> str:
    whole, _, fraction = f"{value:.{DECIMALS}f}".partition(".")
    return f"{whole}.{fraction.rstrip('0'):0<3}"


@dataclass(frozen=True)
class TimedAction:
    """`action` is written as in PDDL. Only a durative one has a `duration`."""

    time: float
    action: str
    duration: float | None = None

    def __str__(self) -> str:
        lasting = "" if self.duration is None else f" [{_number(self.duration)}]"
        return f"{_number(self.time)}: {self.action}{lasting}"


@dataclass(frozen=True)
class TimedPlan:
    """A plan that has passed its check. As text, it is in the usual timed format.

    `metric` is as the check measured it; for a problem that states none, it is the time `end`.
    """

    actions: tuple[TimedAction, ...]
    end: float
    metric: float

    def __str__(self) -> str:
        lines = [f"; metric: {self.metric:.9g}", *map(str, self.actions)]
        last = max((each.time + (each.duration or 0) for each in self.actions), default=0)
        if self.end > last + 10**-DECIMALS:  # the goal is reached by waiting
            lines.append(f"{_number(self.end)}: @PlanEND")
        return "\n".join(lines) + "\n"

    def write(self, path: PathLike) -> None:
        write_text(path, str(self))


@dataclass(frozen=True)
class PddlResult:
    """The `plans` that were found, best first.

    `proved` says that no better plan exists or, where there is none, that none exists at all.
    `states` were generated in `seconds` of search, which leave out compilation.
    """

    plans: tuple[TimedPlan, ...]
    proved: bool
    message: str
    notes: tuple[str, ...]
    states: int
    seconds: float

    @property
    def plan(self) -> TimedPlan | None:
        """The best plan, if there is one."""
        return self.plans[0] if self.plans else None
