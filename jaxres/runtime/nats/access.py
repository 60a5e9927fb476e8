"""Where the servers are and how to be let in. Nothing here prints a secret."""

import os
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote, urlsplit

from nats.aio.client import RawCredentials

from jaxres.errors import InputError, require
from jaxres.files import read_bytes, read_text

_DEFAULT_PORT = 4222
_SHORTEST_HIDDEN = 4  # hiding a shorter text would garble messages, and give it away
_CREDENTIALS = re.compile(r"BEGIN NATS USER JWT.*BEGIN USER NKEY SEED-+\nSU[A-Z2-7]{56}\n", re.S)


@dataclass(frozen=True)
class Access:
    """`servers` are URLs with no user or password in them."""

    servers: tuple[str, ...]
    user: str | None = field(default=None, repr=False)
    password: str | None = field(default=None, repr=False)
    token: str | None = field(default=None, repr=False)
    creds: Path | None = None
    tls: ssl.SSLContext | None = field(default=None, repr=False)

    @classmethod
    def of(
        cls,
        url: str,
        *,
        creds: Path | None = None,
        tls_ca: Path | None = None,
        tls_cert: Path | None = None,
        tls_key: Path | None = None,
    ) -> Self:
        """From a URL, or several with commas between them, and the environment.

        >>> str(Access.of("nats://ann:sesame@127.0.0.1"))
        'nats://127.0.0.1:4222'
        """
        servers, logins = zip(*map(_split, re.split(r",\s*(?=\w+://)", url.strip())), strict=True)
        user, password, token = map(os.environ.get, ("NATS_USER", "NATS_PASSWORD", "NATS_TOKEN"))
        if login := next(filter(None, logins), None):
            name, colon, secret = map(unquote, login.partition(":"))
            if colon or password:
                user, password = name, secret or password
            else:
                user, token = None, name
        if creds is not None:
            require("nkeys", "nats")
            _credentials(creds)
        secure = tls_ca or tls_cert or tls_key or any(s.startswith("tls:") for s in servers)
        tls = _context(tls_ca, tls_cert, tls_key) if secure else None
        return cls(servers, user, password, token, creds, tls)

    def __str__(self) -> str:
        return ",".join(self.servers)

    def options(self) -> dict[str, Any]:
        """The keywords of `nats.connect`. Credentials are read anew, as they may be renewed."""
        return {
            "user": self.user,
            "password": self.password,
            "token": self.token,
            "user_credentials": self.creds and _credentials(self.creds),
            "tls": self.tls,
        }

    def explain(self, error: BaseException) -> str:
        """A library's or a server's complaint, with any secret that it quotes taken out."""
        text = str(error).removeprefix("nats: ") or type(error).__name__
        for secret in (self.password, self.token):
            if secret and len(secret) >= _SHORTEST_HIDDEN:
                text = re.sub(re.escape(secret), "***", text, flags=re.IGNORECASE)
        return text


def _split(url: str) -> tuple[str, str]:
    """A server's plain URL, and what stood before its '@'."""
    scheme, marked, rest = url.partition("://")
    login, _, place = (rest if marked else url).rpartition("@")
    scheme = scheme.lower() if marked else "nats"
    try:
        parts = urlsplit(f"//{place}")
        host, port = parts.hostname, parts.port or _DEFAULT_PORT
    except ValueError:
        host = None
    if scheme not in ("nats", "tls") or not host or not re.fullmatch(r"[\w.:\[\]-]+/?", place):
        # The URL is not quoted, as it may hold a password in the wrong place.
        raise InputError("--bus: expected nats://HOST:PORT or tls://HOST:PORT")
    return f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}", login


def _credentials(path: Path) -> RawCredentials:
    """The file with no mark, carriage return or blank line, any of which nats-py would misread."""
    text = "".join(f"{line.strip()}\n" for line in read_text(path).split("\n") if line.strip())
    if not _CREDENTIALS.search(text):
        raise InputError(f"{path}: not a NATS credentials file, with a JWT and a seed")
    return RawCredentials(text)


def _context(authority: Path | None, certificate: Path | None, key: Path | None) -> ssl.SSLContext:
    if key and not certificate:
        raise InputError("--tls-key needs --tls-cert")
    for path in filter(None, (authority, certificate, key)):
        read_bytes(path)  # the ssl module does not say which file is missing
    try:
        context = ssl.create_default_context(cafile=authority)
    except ssl.SSLError:
        raise InputError(f"{authority}: not a certificate in PEM form") from None
    try:
        if certificate:
            context.load_cert_chain(certificate, key, password="")  # never stop to ask for one
    except ssl.SSLError:
        raise InputError(
            f"{certificate}: not a PEM certificate with its own unencrypted key; see --tls-key"
        ) from None
    return context
