"""A domain and a problem as they were written, with every name checked."""

from dataclasses import dataclass, field
from typing import NamedTuple

from jaxres.planning.pddl.lists import Place
from jaxres.planning.pddl.terms import TRUE, Formula, Term

Types = tuple[str, ...]
"""Any one of these types."""

Parameters = tuple[tuple[str, Types], ...]


class Effect(NamedTuple):
    """`op` is "assign", "increase" or "rate". An atom is assigned 1 or 0."""

    op: str
    target: Term
    value: Formula
    condition: Formula = TRUE
    parameters: Parameters = ()


@dataclass
class Span:
    """What a durative action has beyond its start."""

    shortest: list[Formula] = field(default_factory=list)
    longest: list[Formula] = field(default_factory=list)
    invariant: Formula = TRUE
    rates: list[Effect] = field(default_factory=list)
    end_condition: Formula = TRUE
    end_effects: list[Effect] = field(default_factory=list)


@dataclass(frozen=True)
class Schema:
    """An "action", an "event" or a "process". An action with a `span` is durative."""

    kind: str
    name: str
    place: Place
    parameters: Parameters
    condition: Formula
    effects: list[Effect]
    span: Span | None = None

    @property
    def all_effects(self) -> list[Effect]:
        return self.effects + (self.span.rates + self.span.end_effects if self.span else [])


@dataclass
class Vocabulary:
    """The declared names. A type maps to its parents, and an object to its own types."""

    types: dict[str, set[str]] = field(default_factory=lambda: {"object": set()})
    objects: dict[str, set[str]] = field(default_factory=dict)
    predicates: dict[str, tuple[Types, ...]] = field(default_factory=dict)
    functions: dict[str, tuple[Types, ...]] = field(default_factory=dict)

    def ancestry(self, types: Types | set[str]) -> set[str]:
        """These types and all above them."""
        found, waiting = {"object"}, list(types)
        while waiting:
            if (name := waiting.pop()) not in found:
                found.add(name)
                waiting += self.types[name]
        return found

    def members(self, types: Types) -> list[str]:
        return [name for name, own in self.objects.items() if self.ancestry(own) & set(types)]


@dataclass
class Problem:
    """A problem together with its domain. `always` must hold in every state of a plan."""

    source: str
    names: Vocabulary
    schemas: list[Schema] = field(default_factory=list)
    initial: dict[Term, float] = field(default_factory=dict)
    timed: dict[float, list[Effect]] = field(default_factory=dict)
    goal: Formula = TRUE
    always: Formula = TRUE
    metric: Formula | None = None
    maximize: bool = False
    notes: list[str] = field(default_factory=list)
