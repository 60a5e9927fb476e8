"""Finished pieces of a training run, kept on disk so that the same command can go on from them."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from jaxres.errors import InputError
from jaxres.schema import Spec
from surrogates import container

_SUFFIX = ".checkpoint"

Tree = TypeVar("Tree")


class _Header(Spec):
    piece: str


@dataclass(frozen=True)
class Shelf:
    """Pieces that were made under one set of conditions. With no `folder`, nothing is kept.

    A piece's file is named after those conditions, so a run with others never finds it.
    """

    folder: Path | None = None
    conditions: str = ""
    recalled: list[str] = field(default_factory=list)
    damaged: list[str] = field(default_factory=list)

    def under(self, *conditions: object) -> "Shelf":
        """The shelf for pieces that depend on these values too."""
        digest = hashlib.sha256(repr((self.conditions, conditions)).encode()).hexdigest()
        return replace(self, conditions=digest[:16])

    def keep(self, piece: str, arrays: Any) -> None:
        if path := self._path(piece):
            container.write(path, _Header(piece=piece), arrays)

    def recall(self, piece: str, like: Tree) -> Tree | None:
        """A piece with the shapes of `like`, or None if it must be made."""
        path = self._path(piece)
        if not (path and path.is_file()):
            return None
        try:
            found = container.fill(like, container.read(path, _Header)[1], path)
        except InputError:
            self.damaged.append(path.name)
            return None
        self.recalled.append(piece)
        return found

    def clear(self) -> None:
        """Remove every piece, and the folder unless something else is in it."""
        self.recalled.clear()
        if self.folder:
            for path in self.folder.glob(f"*{_SUFFIX}"):
                path.unlink(missing_ok=True)
            with suppress(OSError):
                self.folder.rmdir()

    def _path(self, piece: str) -> Path | None:
        return self.folder and self.folder / f"{piece}-{self.conditions}{_SUFFIX}"
