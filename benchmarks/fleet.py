"""The three services on a server of their own, and many simulated vessels to keep them busy."""

import asyncio
import json
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from nats.aio.msg import Msg

from benchmarks.deployment import Server, Service, backlog
from jaxres.runtime.messages import CommandMessage
from jaxres.runtime.nats.access import Access
from jaxres.runtime.nats.connection import Connection
from jaxres.runtime.nats.link import Link
from jaxres.runtime.nats.subjects import Subjects, Voyage
from jaxres.runtime.nats.wire import encode
from jaxres.runtime.vessel import Vessel

MISSION = "linear-leak"
ROLES = ("diagnosis", "prognosis", "planner")
_PATIENCE = 600  # seconds


@dataclass(frozen=True)
class Deployment:
    server: Server
    services: list[Service]
    link: Link

    def backlogs(self) -> list[int]:
        return [backlog(self.link, role) for role in ROLES]

    def drain(self) -> None:
        """Wait until every message has been answered, and every answer too."""
        deadline = time.monotonic() + _PATIENCE
        for role in ROLES:
            while backlog(self.link, role):
                if time.monotonic() > deadline:
                    raise TimeoutError(f"{role} does not catch up")
                time.sleep(0.003)


@contextmanager
def deployed(roles: Sequence[str] = ROLES) -> Iterator[Deployment]:
    """A process for each of these roles, once all have compiled."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        server = stack.enter_context(Server(folder))
        services = [
            stack.enter_context(Service(role, MISSION, server.url, folder / f"{number}.log"))
            for number, role in enumerate(roles)
        ]
        link = stack.enter_context(Link(Access.of(server.url), Subjects(), "benchmark"))
        for service in services:
            service.await_event("ready")
        yield Deployment(server, services, link)


class Fleet:
    """Sends vessels' windows, hands them their commands, and times each diagnosis."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._sent: dict[tuple[str, int], float] = {}
        self._commands: dict[Voyage, list[CommandMessage]] = defaultdict(list)
        self.latencies: list[float] = []
        listening = threading.Event()

        async def listen(connection: Connection) -> None:
            await connection.client.subscribe(link.subjects.live("diagnosis", ">"), cb=self._time)
            await connection.client.subscribe(link.subjects.live("command", ">"), cb=self._keep)
            await connection.client.flush()
            listening.set()
            await connection.until_lost()

        link.start(listen)
        listening.wait(_PATIENCE)

    def advance(self, vessels: Sequence[tuple[Voyage, Vessel]], due: float | None = None) -> None:
        """Send the next window of each. Its latency counts from when it was `due`."""
        outgoing = []
        for voyage, vessel in vessels:
            vessel.obey(self._commands.pop(voyage, []))
            readings = vessel.advance()
            self._sent[vessel.name, readings.window] = due or time.monotonic()
            outgoing.append((self._link.subjects.of("readings", voyage), encode(readings)))
        self._link.call(lambda link: asyncio.gather(*(link.append(*each) for each in outgoing)))

    async def _time(self, message: Msg) -> None:
        diagnosis = json.loads(message.data)
        sent = self._sent.pop((diagnosis["vessel"], diagnosis["window"]))
        self.latencies.append(time.monotonic() - sent)

    async def _keep(self, message: Msg) -> None:
        voyage = Voyage(*message.subject.split(".")[-2:])
        self._commands[voyage].append(CommandMessage.model_validate_json(message.data))
