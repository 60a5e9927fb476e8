"""A domain and a problem from files or text, with the model and the step that they name."""

import json
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxres import loading
from jaxres.errors import InputError
from jaxres.files import PathLike, read_text
from jaxres.network.components import Name, Positive
from jaxres.planning.pddl import parser
from jaxres.planning.pddl.attachments import Attached, Attachment, link
from jaxres.planning.pddl.grounding import ground
from jaxres.planning.pddl.task import Task
from jaxres.plant import Plant
from jaxres.schema import Spec, parse

Attachable = Plant | Attachment | PathLike

_TEXT = re.compile(r"\(\s*define\s*\(", re.IGNORECASE)
_HEADER = re.compile(r"^[ \t]*;+[ \t]*jaxres:[ \t]*(\{.*)$", re.MULTILINE)


class Header(Spec):
    """What a comment `; jaxres: {...}` in a domain or a problem says, in JSON."""

    format: Literal[1] = 1
    model: Name | None = None
    step: Positive | None = None

    def __str__(self) -> str:
        return f"; jaxres: {json.dumps(self.model_dump(exclude_none=True))}"


@dataclass(frozen=True)
class Posed:
    """A problem that is ready to search. Its metric is the task's cost times `sign`."""

    task: Task
    attached: Attached | None
    step: float | None
    sign: float
    notes: list[str]

    @property
    def attach_one(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """The attachments, on one NumPy state."""
        if (attached := self.attached) is None:
            return None
        return lambda state: np.array(_attach_one(attached, state))


@eqx.filter_jit
def _attach_one(attached: Attached, state: Any) -> Array:
    return attached(state[:, None])[:, 0]


def pose(
    domain: PathLike, problem: PathLike, attach: Attachable | Sequence[Attachable] | None = None
) -> Posed:
    """Read, link and ground. Call it with float64 on."""
    texts, sources, models, steps = [], [], [], []
    for given, role in ((domain, "the domain"), (problem, "the problem")):
        is_text = isinstance(given, str) and _TEXT.search(given)
        texts.append(str(given) if is_text else read_text(given))
        sources.append(role if is_text else str(given))
        header = _header(texts[-1], sources[-1])
        models += [(header.model, sources[-1])] if header.model else []
        steps += [header.step] if header.step else []
    parsed = parser.parse(texts[0], texts[1], (sources[0], sources[1]))
    if attach is None:
        attach = [_named_model(*each) for each in models[-1:]]
    several = attach if isinstance(attach, Sequence) and not isinstance(attach, str) else [attach]
    links = [
        link(loading.load(each) if isinstance(each, str | os.PathLike) else each, parsed)
        for each in several
    ]
    inputs = [fluent for each in links for fluent in each.inputs]
    task = ground(parsed, inputs, [fluent for each in links for fluent in each.outputs])
    if links and not task.attached_outputs:
        raise InputError(f"{task.source}: nothing here reads a fluent that an attachment sets")
    attached = Attached.of(links, task.leaves) if links else None
    if attached and np.isnan(task.initial[list(task.attached_outputs)]).any():
        computed = np.asarray(_attach_one(attached, task.initial))
        task = replace(task, initial=np.where(np.isnan(task.initial), computed, task.initial))
    return Posed(
        task, attached, steps[-1] if steps else None, 1 - 2 * parsed.maximize, parsed.notes
    )


def _header(text: str, source: str) -> Header:
    found = _HEADER.search(text)
    if not found:
        return Header()
    place = f"{source}, line {text.count(chr(10), 0, found.start()) + 1}"
    try:
        return parse(Header, json.loads(found[1]), place)
    except (json.JSONDecodeError, RecursionError):
        raise InputError(f"{place}: what follows 'jaxres:' is not valid JSON") from None


def _named_model(model: str, source: str) -> Path:
    try:
        return loading.locate(model, beside=Path(source).parent)
    except InputError as error:
        raise InputError(f"{source}: model: {error}; name the model with --model") from None
