"""The options that say which bus to use, for every command that uses one."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxres.cli import console
from jaxres.errors import InputError, JaxresError

if TYPE_CHECKING:
    from jaxres.runtime.nats.bus import NatsBus
    from jaxres.runtime.nats.link import Link


def _option(name: str, text: str, metavar: str) -> Any:
    return typer.Option(name, help=text, metavar=metavar, rich_help_panel="The bus")


_URL = _option("--bus", "A NATS server with JetStream, as nats://127.0.0.1:4222.", "URL")
Url = Annotated[str, _URL]
OptionalUrl = Annotated[str | None, _URL]
Fleet = Annotated[str, _option("--fleet", "The first word of every subject.", "NAME")]
Vessel = Annotated[str, _option("--vessel", "Whose readings these are.", "NAME")]
VoyageName = Annotated[
    str | None, _option("--voyage", "Names this series of windows; a new one by default.", "NAME")
]
Wait = Annotated[
    float, _option("--wait", "The most to wait at the start for services that compile.", "SECONDS")
]
Creds = Annotated[
    Path | None,
    _option("--creds", "A .creds file. Or set NATS_USER and NATS_PASSWORD, or NATS_TOKEN.", "FILE"),
]
TlsCa = Annotated[Path | None, _option("--tls-ca", "Use TLS, and trust this authority.", "FILE")]
TlsCert = Annotated[Path | None, _option("--tls-cert", "This client's certificate.", "FILE")]
TlsKey = Annotated[Path | None, _option("--tls-key", "Its private key.", "FILE")]


def link_to(
    url: str,
    fleet: str,
    name: str,
    creds: Path | None,
    tls_ca: Path | None,
    tls_cert: Path | None,
    tls_key: Path | None,
) -> "Link":
    """A link that is yet to be entered. Its replies come under `_INBOX.name`."""
    from jaxres.runtime.nats.access import Access
    from jaxres.runtime.nats.link import Link
    from jaxres.runtime.nats.subjects import Subjects

    access = Access.of(url, creds=creds, tls_ca=tls_ca, tls_cert=tls_cert, tls_key=tls_key)
    return Link(access, Subjects(fleet), name)


@contextmanager
def voyaging(link: "Link", vessel: str, wait: float) -> Iterator["NatsBus"]:
    """The bus of a new voyage, once the services that are starting up have had time to."""
    from jaxres.runtime.loop import SERVICES
    from jaxres.runtime.nats.bus import NatsBus
    from jaxres.runtime.nats.presence import await_services
    from jaxres.runtime.nats.subjects import Voyage

    if not wait >= 0:
        raise InputError(f"--wait: must be 0 or more seconds, not {wait:g}")
    voyage = Voyage.of(vessel)
    with link:
        await_services(link, SERVICES, wait, console.note)
        console.note(f"readings go to {link.subjects.of('readings', voyage)}")
        bus = NatsBus(link, voyage)
        yield bus
        try:
            bus.flush()
        except JaxresError as error:  # the mission was flown all the same
            console.note(str(error))
