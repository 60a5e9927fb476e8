"""What the three services share: what they are told beforehand, and the shape of a step."""

import abc
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, Protocol, TypeVar

import numpy as np

from jaxres.errors import InputError, suggest
from jaxres.planning import Mission
from jaxres.plant import Plant
from jaxres.runtime.bus import Bus
from jaxres.runtime.messages import DiagnosisMessage, Kind, Message
from jaxres.schema import Spec

State = TypeVar("State", bound=Spec)


class Dynamics(Protocol):
    @property
    def travel(self) -> float:
        """The most seconds that a control takes to reach its setting."""

    def lag(self, controls: np.ndarray, faults: np.ndarray) -> float:
        """The slowest time constant of the flows there, in seconds."""


@dataclass(frozen=True)
class Briefing:
    """All that a service knows before the first reading. The mission's faults are taken out.

    `lead` is how long a command may take to reach the plant: orders start that long after the
    window that they answer. A plan that comes `patience` later still is stale, and a forecast
    that is older than that is not used. Both are in seconds. `dynamics` tells how the plant
    lags behind the steady model, `plant`, if it does.
    """

    mission: Mission
    plant: Plant
    lead: float = 0.0
    patience: float = 60.0
    dynamics: Dynamics | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "mission", self.mission.without_faults())
        self.mission.check(self.plant)

    def controls(self, named: Mapping[str, float]) -> np.ndarray:
        """A setting in the plant's order. What is not named is as at the start."""
        start = self.mission.start
        return np.array(
            [named.get(c.name, start.get(c.name, c.nominal)) for c in self.plant.controls]
        )

    def check_diagnosis(self, message: DiagnosisMessage) -> None:
        """Refuse a diagnosis that was made for another model or mission."""
        check_names(message.controls, self.plant.control_names, "control")
        for candidate in message.candidates:
            if candidate.faults:
                self.plant.fault_vector(candidate.faults)
        if len(message.drawn) != len(self.mission.lines):
            raise InputError(f"drawn: the mission has {len(self.mission.lines)} lines")


def check_names(names: Iterable[str], known: Sequence[str], noun: str) -> None:
    """Refuse the first name that is not known."""
    for name in sorted(set(names).difference(known)):
        raise InputError(f"the model has no {noun} {name!r}{suggest(name, known)}")


class Service(abc.ABC, Generic[State]):
    """A deterministic function from states and messages to new states and messages, with no I/O.

    There is one state for each vessel. It is bounded, and can be stored as JSON. A message that
    comes twice, or out of order, does no harm.
    """

    role: ClassVar[str]
    consumes: ClassVar[tuple[Kind, ...]]
    state_type: type[State]

    def __init__(self, briefing: Briefing) -> None:
        self.briefing = briefing

    @abc.abstractmethod
    def check(self, message: Message) -> None:
        """Raise `InputError` if a message does not suit the model. `step` takes no such message."""

    @abc.abstractmethod
    def step(
        self, states: Mapping[str, State], messages: Sequence[Message]
    ) -> tuple[dict[str, State], list[Message]]:
        """The states that change, by vessel, and what to publish. A vessel with no state is new."""


class Host(Generic[State]):
    """Runs a service on a bus, with its states in memory."""

    def __init__(self, service: Service[State], bus: Bus) -> None:
        self._service, self._bus = service, bus
        self._inbox = bus.subscribe(*service.consumes)
        self.states: dict[str, State] = {}

    def poll(self) -> None:
        """Answer whatever is waiting."""
        messages = self._inbox.take()
        for message in messages:
            self._service.check(message)
        changed, answers = self._service.step(self.states, messages)
        self.states.update(changed)
        self._bus.publish(answers)
