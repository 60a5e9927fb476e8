"""Messages as bytes, the kinds that exist only on NATS, and the JSON Schemas of them all.

`python -m jaxres.runtime.nats.wire FOLDER` writes the schemas.
"""

import json
import sys
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from jaxres.errors import InputError
from jaxres.files import write_text
from jaxres.runtime.messages import MESSAGES, MOST_ROWS, Message, Value
from jaxres.runtime.nats.connection import Stored
from jaxres.runtime.nats.subjects import Subjects, Voyage
from jaxres.schema import Spec, parse

LONGEST_WORD = 64
_SOURCE = "the message"

Word = Annotated[str, Field(max_length=LONGEST_WORD)]


class TableMessage(Message):
    """Readings from a sender that does not know the model: a few rows of a log, as they stand.

    The service tells controls from sensors, converts `units`, and passes over other columns. A
    control with no column is nominal, and a row in which one is null is not used.
    """

    kind: Literal["table"] = "table"  # type: ignore[assignment]
    time: tuple[Value, ...] = Field(min_length=1, max_length=MOST_ROWS)
    columns: dict[str, tuple[Value | None, ...]]
    words: dict[str, tuple[Word, ...]] = Field(default_factory=dict)
    units: dict[str, Word] = Field(default_factory=dict)


class Rejection(Spec):
    """A message that a service set aside: where it is stored, why, and how it starts."""

    format: Literal[1] = 1
    subject: str
    sequence: int
    reason: str
    bytes: int
    excerpt: str


class Status(Spec):
    """A service's reply to a request on the status subject. It is `ready` once it has compiled."""

    format: Literal[1] = 1
    role: str
    ready: bool


def encode(message: Spec) -> bytes:
    return message.model_dump_json().encode()


def decode(
    stored: Stored, subjects: Subjects, most_bytes: int | None = None
) -> tuple[Voyage, Message]:
    """A message must be of the kind and the vessel that its subject names, or a client could get
    round the server's permissions."""
    kind, voyage = subjects.split(stored.subject)
    if most_bytes is not None and len(stored.data) > most_bytes:
        raise InputError(f"{len(stored.data):,} bytes are past the limit of {most_bytes:,}")
    try:
        content = json.loads(stored.data)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid JSON: {error}") from None
    if not isinstance(content, dict):
        raise InputError("not a JSON object")
    spec = next(spec for name, spec in MESSAGES.items() if name == kind)
    if kind == "readings" and content.get("kind") == "table":
        spec = TableMessage
    message = parse(spec, content, _SOURCE)
    if message.vessel != voyage.vessel:
        raise InputError(f"vessel: {message.vessel!r} is not the subject's {voyage.vessel!r}")
    return voyage, message


def schemas() -> dict[str, dict[str, Any]]:
    """Each message's JSON Schema, by the name of its file."""
    own = [("table", TableMessage), ("rejected", Rejection), ("status", Status)]
    specs: dict[str, type[Spec]] = dict([*MESSAGES.items(), *own])
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return {f"{name}.json": dialect | spec.model_json_schema() for name, spec in specs.items()}


if __name__ == "__main__":
    for file_name, schema in schemas().items():
        write_text(Path(sys.argv[1]) / file_name, json.dumps(schema, indent=1) + "\n")
