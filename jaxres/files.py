"""Reading text however it was saved, and writing files that are whole or absent."""

import codecs
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxres.errors import InputError

PathLike = str | os.PathLike[str]

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: PathLike) -> bytes:
    """A file's content, or an `InputError` that says why not."""
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error


def _detect_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if head.count(0) > len(head) // 4:  # mostly ASCII text in UTF-16, with no mark
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for encoding in ("utf-8", "cp1252"):
        try:
            data.decode(encoding)
        except UnicodeDecodeError as error:
            if encoding == "utf-8" and not data[: error.start].isascii():
                return encoding  # UTF-8 with a stray byte: refuse it, or every accent is garbled
            continue
        return encoding
    return "latin-1"


def decode(data: bytes, source: PathLike, encoding: str | None = None) -> str:
    """Text with `\\n` line ends. What is neither marked nor UTF-8 is read as Windows-1252."""
    try:
        text = data.decode(encoding or _detect_encoding(data))
    except LookupError as error:
        raise InputError(f"{source}: {encoding!r} is not a known encoding") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{source}, line {line}: this is not valid {error.encoding}; save the file as UTF-8"
        ) from error
    text = text.removeprefix("\ufeff").rstrip("\0\x1a")  # padding, and the DOS end-of-file mark
    if "\0" in text:
        raise InputError(f"{source}: this is a binary file, where text was expected")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def read_text(path: PathLike, encoding: str | None = None) -> str:
    """A text file's content, in any usual encoding and with any line ends."""
    return decode(read_bytes(path), path, encoding)


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """A temporary path, with the same suffix, that replaces `path` if the block ends well."""
    target = Path(path).resolve()  # write through a link, not over it
    if target.is_dir():
        raise InputError(f"{path}: cannot be written: it is a folder")
    if Path(path).exists() and not target.is_file():  # a device or a pipe cannot be replaced
        yield Path(path)
        return
    partial = target.with_name(f".{target.stem}.{secrets.token_hex(4)}{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        partial.touch()
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from error
    try:
        yield partial
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="\n")


def cache_folder(purpose: str) -> Path:
    """Where results that can be rebuilt are kept: `$JAXRES_CACHE`, or the user's cache."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("JAXRES_CACHE") or Path(user_cache) / "jaxres") / purpose
