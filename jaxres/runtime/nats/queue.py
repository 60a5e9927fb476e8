"""A role's durable queue, which all its workers share."""

import asyncio
import functools
import json
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from nats.aio.msg import Msg

from jaxres.runtime.messages import Kind
from jaxres.runtime.nats.connection import TIMEOUT, Connection, Stored
from jaxres.runtime.nats.subjects import NANOSECONDS

_SECONDS_TO_ANSWER = 5.0  # a worker that is silent for this long is taken for dead
_MOST_UNANSWERED = 20_000
_BYTES_IN_A_BATCH = 16 * 2**20
_ENDS_OF_A_REQUEST = ("404", "408", "409")


class Delivery(NamedTuple):
    stored: Stored
    reply: str


class Queue:
    """What is taken is `held` until it is acknowledged or given back."""

    def __init__(self, role: str, kinds: Sequence[Kind]) -> None:
        self._role, self._kinds = role, kinds
        self.held: set[str] = set()
        self.backlog = 0
        self._joined: Connection | None = None
        self._arrivals: asyncio.Queue[Msg | None] = asyncio.Queue()
        self._inbox = self._next = ""
        self._requests = 0

    async def take(self, connection: Connection, most: int, seconds: float) -> list[Delivery]:
        """All that is waiting, up to `most`. If nothing is, the first to come in `seconds`."""
        if connection is not self._joined:
            await self._join(connection)
        taken = await self._pull(connection, most, 0)
        if not taken and seconds:
            taken = await self._pull(connection, 1, seconds)
            if 0 < len(taken) < most and self.backlog:
                taken += await self._pull(connection, most - len(taken), 0)
        self.held.update(delivery.reply for delivery in taken)
        return taken

    async def acknowledge(self, connection: Connection, deliveries: Iterable[Delivery]) -> None:
        for delivery in deliveries:
            await connection.client.publish(delivery.reply, b"+ACK")
            self.held.discard(delivery.reply)

    async def give_back(self, connection: Connection) -> None:
        """Let another worker have what is held, with no wait."""
        await self._tell(connection, b"-NAK")
        await connection.client.flush()

    async def keep_hold(self, connection: Connection) -> None:
        """Tell the server, for ever, that a long step is still going on."""
        while True:
            await asyncio.sleep(_SECONDS_TO_ANSWER / 3)
            await self._tell(connection, b"+WPI")

    async def _tell(self, connection: Connection, word: bytes) -> None:
        for reply in list(self.held):
            await connection.client.publish(reply, word)

    async def _join(self, connection: Connection) -> None:
        stream = connection.subjects.stream(self._kinds[0])
        settings = {
            "durable_name": self._role,
            "filter_subjects": [connection.subjects.of(kind, ">") for kind in self._kinds],
            "ack_policy": "explicit",
            "ack_wait": int(_SECONDS_TO_ANSWER * NANOSECONDS),
            "max_ack_pending": _MOST_UNANSWERED,
        }
        body = {"stream_name": stream, "config": settings}
        await connection.api(f"CONSUMER.CREATE.{stream}.{self._role}", body)
        self._arrivals, self._inbox = asyncio.Queue(), connection.new_inbox()
        self._next = f"$JS.API.CONSUMER.MSG.NEXT.{stream}.{self._role}"
        await connection.client.subscribe(f"{self._inbox}.*", cb=self._arrivals.put)
        connection.when_lost.append(functools.partial(self._arrivals.put_nowait, None))
        self._joined = connection

    async def _pull(self, connection: Connection, most: int, seconds: float) -> list[Delivery]:
        self._requests += 1
        inbox = f"{self._inbox}.{self._requests}"
        room = max(_BYTES_IN_A_BATCH, 2 * connection.client.max_payload)
        waiting = {"expires": int(seconds * NANOSECONDS)} if seconds else {"no_wait": True}
        request = json.dumps({"batch": most, "max_bytes": room, **waiting})
        await connection.client.publish(self._next, request.encode(), reply=inbox)
        taken: list[Delivery] = []
        self.backlog = 0
        async with asyncio.timeout(seconds + TIMEOUT):
            while len(taken) < most:
                message = await self._arrivals.get()
                if message is None:
                    raise ConnectionError("the connection was lost")
                if message.reply:  # a sender can give a message any header, but not this
                    place = message.metadata
                    stored = Stored(message.subject, place.sequence.stream, message.data)
                    taken.append(Delivery(stored, message.reply))
                    self.backlog = place.num_pending
                elif message.subject == inbox:
                    if (message.headers or {}).get("Status") in _ENDS_OF_A_REQUEST:
                        break
                    raise ConnectionError(f"the queue of {self._role} has gone")
        return taken
