"""A file of a JSON header and float32 arrays, with a checksum. Reading it runs no code.

Line 1 is `jaxres surrogate VERSION SHA256`, where the digest covers all that follows. Line 2 is the
header. The rest is the arrays, little-endian and in row order; the reader knows their shapes.
"""

import hashlib
import json
import math
import re
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxres.errors import InputError
from jaxres.files import PathLike, atomic_path, read_bytes
from jaxres.schema import Spec, SpecT, parse

FORMAT = 1
_FIRST_LINE = re.compile(rb"jaxres surrogate (\d{1,9}) (.*)", re.DOTALL)
_NUMBER = np.dtype("<f4")

Tree = TypeVar("Tree")


def write(path: PathLike, header: Spec, arrays: Any) -> None:
    """Write a header and a pytree's arrays, atomically."""
    numbers = (np.asarray(leaf, _NUMBER).tobytes() for leaf in jax.tree.leaves(arrays))
    body = b"".join([header.model_dump_json().encode(), b"\n", *numbers])
    first_line = f"jaxres surrogate {FORMAT} {hashlib.sha256(body).hexdigest()}\n"
    with atomic_path(path) as partial:
        partial.write_bytes(first_line.encode() + body)


def read(path: PathLike, header: type[SpecT]) -> tuple[SpecT, np.ndarray]:
    """A file's header and all its numbers."""
    first_line, _, body = read_bytes(path).partition(b"\n")
    found = _FIRST_LINE.fullmatch(first_line)
    if not found:
        raise InputError(f"{path}: not a surrogate; 'jaxres surrogate train' writes one")
    if int(found[1]) > FORMAT:
        raise InputError(
            f"{path}: format version {int(found[1])} is newer than this jaxres reads ({FORMAT}); "
            "upgrade jaxres"
        )
    if found[2] != hashlib.sha256(body).hexdigest().encode():
        raise damaged(path, "its checksum is wrong, so it was cut short, edited or copied as text")
    text, _, numbers = body.partition(b"\n")
    try:
        fields = dict(json.loads(text))
        return parse(header, fields, path), np.frombuffer(numbers, _NUMBER)
    except InputError:
        raise
    except (ValueError, TypeError, RecursionError):
        raise damaged(path, "its header or its arrays cannot be read") from None


def fill(like: Tree, numbers: np.ndarray, source: PathLike) -> Tree:
    """The pytree that has the shapes and types of `like`, and these numbers."""
    leaves, tree = jax.tree.flatten(like)
    sizes: Sequence[int] = [math.prod(leaf.shape) for leaf in leaves]
    if sum(sizes) != len(numbers):
        raise damaged(source, f"it holds {len(numbers):,} numbers, and describes {sum(sizes):,}")
    parts = zip(np.split(numbers, np.cumsum(sizes)[:-1]), leaves, strict=True)
    return jax.tree.unflatten(
        tree, [part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in parts]
    )


def damaged(path: PathLike, cause: str) -> InputError:
    return InputError(f"{path}: the file is damaged: {cause}")
