"""What each log of a job printed, kept on disk so that an interrupted job can go on."""

import hashlib
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal

from jaxres import __version__
from jaxres.errors import InputError
from jaxres.files import write_text
from jaxres.schema import Spec, read_toml


class Printed(Spec):
    """A log's standard output and standard error, and its exit status."""

    format: Literal[1] = 1
    out: str = ""
    err: str = ""
    status: int = 0


class Journal:
    """A file for each result. Its name is a digest of all that the result depends on, so one that
    is out of date is never found."""

    def __init__(self, parent: Path, settings: str, files: Iterable[Path]) -> None:
        """`files` are those that every result depends on."""
        digests = [_content(path) for file in files for path in _with_those_named(file, set())]
        self.folder = parent / _digest(__version__, settings, *digests)

    def place(self, log: Path, label: str) -> Path:
        return self.folder / f"{_digest(str(log), label, _content(log))}.json"

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


def recall(place: Path) -> Printed | None:
    """A result that is missing or damaged is simply worked out again."""
    try:
        return Printed.model_validate_json(place.read_bytes())
    except (OSError, ValueError):
        return None


def keep(place: Path, printed: Printed) -> None:
    write_text(place, printed.model_dump_json())


def _digest(*parts: str) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:24]


def _content(path: Path) -> str:
    try:
        if path.is_file():  # reading a pipe would use it up
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        pass  # whoever opens it next says why not
    return ""


def _with_those_named(path: Path, seen: set[Path]) -> Iterator[Path]:
    """A file, and those that go with it: an FMU that it names, an EPANET network's sidecar."""
    if path.resolve() in seen or not path.is_file():
        return
    seen.add(path.resolve())
    yield path
    try:
        top = read_toml(path) if path.suffix.lower() == ".toml" else {}
        named = [path.parent / text for text in top.values() if isinstance(text, str)]
        named += [path.with_suffix(".inp"), path.with_suffix(".toml")]
        named = [other for other in named if other.is_file()]
    except (InputError, OSError):
        return
    for other in named:
        yield from _with_those_named(other, seen)
