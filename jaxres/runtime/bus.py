"""Publish and subscribe: the interface, and the bus that stays inside one process."""

from collections.abc import Iterable
from typing import Protocol

from jaxres.runtime.messages import Kind, Message


class Subscription(Protocol):
    def take(self) -> list[Message]:
        """The messages that have arrived since the last call. It never waits."""


class Bus(Protocol):
    """Carries each message to every subscription to its kind: perhaps late, or twice."""

    def publish(self, messages: Iterable[Message]) -> None: ...

    def subscribe(self, *kinds: Kind) -> Subscription: ...


class _Inbox:
    def __init__(self, kinds: tuple[Kind, ...]) -> None:
        self.kinds = kinds
        self.waiting: list[Message] = []

    def take(self) -> list[Message]:
        taken, self.waiting = self.waiting, []
        return taken


class LocalBus:
    """Delivers at once, in order.

    >>> from jaxres.runtime.messages import ReadingsMessage
    >>> bus = LocalBus()
    >>> inbox = bus.subscribe("readings")
    >>> bus.publish([ReadingsMessage(vessel="a", window=0, time=[0], sensors={"flow": [1]})])
    >>> len(inbox.take()), len(inbox.take())
    (1, 0)
    """

    def __init__(self) -> None:
        self._inboxes: list[_Inbox] = []

    def publish(self, messages: Iterable[Message]) -> None:
        for message in messages:
            for inbox in self._inboxes:
                if message.kind in inbox.kinds:
                    inbox.waiting.append(message)

    def subscribe(self, *kinds: Kind) -> Subscription:
        self._inboxes.append(_Inbox(kinds))
        return self._inboxes[-1]
