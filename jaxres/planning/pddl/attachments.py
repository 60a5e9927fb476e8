"""Semantic attachments: a Plant, or any JAX function, that sets named fluents as time passes."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxres.errors import InputError, suggest
from jaxres.planning.pddl.formulas import Scope
from jaxres.planning.pddl.lists import read_lists
from jaxres.planning.pddl.problem import Problem
from jaxres.planning.pddl.terms import TIME, Term, written
from jaxres.plant import Plant, bounds

CONTROL, FAULT, SENSOR = "setting", "magnitude", "reading"
"""The functions whose one argument names a part of an attached Plant."""

_UNREAD = 2**30  # the place of an output that nothing reads: outside any state
_RESERVED = ("object", "number", "either", "and", "or", "not", "when", "at", "over", "start", "end")


@dataclass(frozen=True)
class Attachment:
    """A JAX function from the vector of the `inputs` to that of the `outputs`, for one state.

    Fluents are written as in PDDL, and "(total-time)" may be an input. An output with no initial
    value gets one from the initial state.

    >>> import jax.numpy as jnp
    >>> from jaxres.planning.pddl import Attachment
    >>> Attachment(jnp.sqrt, inputs=["(level tank)"], outputs=["(outflow tank)"]).outputs
    ['(outflow tank)']
    """

    function: Callable[[Array], ArrayLike]
    inputs: Sequence[str]
    outputs: Sequence[str]


class _OfFunction(eqx.Module):
    function: Callable[[Array], ArrayLike]

    def __call__(self, inputs: Float[Array, "cases inputs"]) -> Float[Array, "cases outputs"]:
        return jax.vmap(lambda row: jnp.ravel(jnp.asarray(self.function(row), float)))(inputs)


class _OfPlant(eqx.Module):
    plant: Plant
    nominal: Float[np.ndarray, " controls+faults"]
    low: Float[np.ndarray, " controls+faults"]
    high: Float[np.ndarray, " controls+faults"]
    columns: Int[np.ndarray, " inputs"]
    sensors: Int[np.ndarray, " outputs"]

    def __call__(self, inputs: Float[Array, "cases inputs"]) -> Float[Array, "cases outputs"]:
        given = jnp.tile(self.nominal, (len(inputs), 1)).at[:, self.columns].set(inputs)
        given = jnp.where(given == self.nominal, given, given.clip(self.low, self.high))
        controls, faults = jnp.split(given, [len(self.plant.controls)], axis=1)
        return self.plant.solve_cases(controls, faults, None).sensors[:, self.sensors]


@dataclass(frozen=True)
class Link:
    """An attachment whose fluents have been found in a problem."""

    function: Callable[[Array], Array]
    inputs: list[Term]
    outputs: list[Term]


class Attached(eqx.Module):
    """Every attachment of a task. They run in order, so one may read what another has set."""

    functions: tuple[Callable[[Array], Array], ...]
    inputs: tuple[Int[np.ndarray, " inputs"], ...]
    outputs: tuple[Int[np.ndarray, " outputs"], ...]

    @classmethod
    def of(cls, links: Sequence[Link], leaves: Sequence[Term]) -> "Attached":
        known = {leaf: at for at, leaf in enumerate(leaves)}

        def places(fluents: list[Term]) -> np.ndarray:
            return np.array([known.get(fluent, _UNREAD) for fluent in fluents], np.int32)

        return cls(
            tuple(link.function for link in links),
            tuple(places(link.inputs) for link in links),
            tuple(places(link.outputs) for link in links),
        )

    def __call__(self, values: Float[Array, "variables lanes"]) -> Float[Array, "variables lanes"]:
        for function, inputs, outputs in zip(
            self.functions, self.inputs, self.outputs, strict=True
        ):
            values = values.at[outputs].set(function(values[inputs].T).T, mode="drop")
        return values


def pddl_names(plant: Plant) -> dict[str, dict[str, str]]:
    """Under CONTROL, FAULT and SENSOR, a distinct PDDL name for each of the plant's own."""
    own = {CONTROL: plant.control_names, FAULT: plant.fault_names, SENSOR: plant.sensor_names}
    taken = set(_RESERVED)
    return {kind: {name: fresh_name(name, taken) for name in own[kind]} for kind in own}


def fresh_name(text: str, taken: set[str]) -> str:
    """A PDDL name that is like the text and not among those `taken`, to which it is added."""
    stem = re.sub(r"[^a-z0-9_-]", "_", text.lower())
    stem = name = stem if stem[:1].isalpha() else f"n{stem}"
    count = 1
    while name in taken:
        count += 1
        name = f"{stem}-{count}"
    taken.add(name)
    return name


def link(attachment: Attachment | Plant, problem: Problem) -> Link:
    """Find an attachment's fluents. Call it with float64 on."""
    if isinstance(attachment, Plant):
        return _link_plant(attachment, problem)
    if isinstance(attachment, Attachment):
        return _link_function(attachment, problem)
    raise InputError(f"attach a Plant or an Attachment, not a {type(attachment).__name__}")


def _link_function(attachment: Attachment, problem: Problem) -> Link:
    def fluents(texts: Iterable[str], role: str) -> list[Term]:
        found = []
        for text in [texts] if isinstance(texts, str) else texts:
            nodes = read_lists(text, f"the attachment's {role} {text!r}")
            node = nodes[0] if len(nodes) == 1 else nodes
            is_time = role == "input" and node in ("total-time", ["total-time"])
            found.append(TIME if is_time else Scope(problem.names).fluent(node))
        return found

    function = _OfFunction(attachment.function)
    inputs, outputs = fluents(attachment.inputs, "input"), fluents(attachment.outputs, "output")
    given = jax.eval_shape(lambda: function(jnp.zeros((1, len(inputs))))).shape[1]
    if given != len(outputs) or not outputs:
        raise InputError(f"the attachment names {len(outputs)} outputs, and returns {given} values")
    return Link(function, inputs, outputs)


def _link_plant(plant: Plant, problem: Problem) -> Link:
    names = {kind: list(table.values()) for kind, table in pddl_names(plant).items()}
    nouns = {CONTROL: "control", FAULT: "fault", SENSOR: "sensor"}
    found: dict[str, dict[Term, int]] = {kind: {} for kind in names}
    for kind, known in names.items():
        bare = [name for name in known if problem.names.functions.get(name) == ()]
        bare = [name for name in bare if name not in problem.names.objects]
        found[kind] = {Term("fluent", (name,)): known.index(name) for name in bare}
        signature = problem.names.functions.get(kind, ())
        for name in problem.names.members(*signature) if len(signature) == 1 else ():
            fluent = Term("fluent", (kind, name))
            if name in known:
                found[kind][fluent] = known.index(name)
            elif fluent in problem.initial:
                raise InputError(
                    f"{problem.source}: {written(fluent)}: the model has no {nouns[kind]} "
                    f"{name!r}{suggest(name, known)}"
                )
    if not found[SENSOR]:
        raise InputError(
            f"{problem.source}: no fluent reads the model: declare ({SENSOR} SENSOR), or a "
            f"function that is named after a sensor, such as ({names[SENSOR][0]})"
        )
    inputs = found[CONTROL] | {f: at + len(plant.controls) for f, at in found[FAULT].items()}
    nominal = np.concatenate([plant.control_vector(), plant.fault_vector()])
    for fluent, column in inputs.items():
        problem.initial.setdefault(fluent, float(nominal[column]))
    columns, sensors = (np.array([*each.values()], np.int32) for each in (inputs, found[SENSOR]))
    function = _OfPlant(plant, nominal, *bounds((*plant.controls, *plant.faults)), columns, sensors)
    return Link(function, list(inputs), list(found[SENSOR]))
