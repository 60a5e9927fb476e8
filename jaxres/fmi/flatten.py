"""From Modelica text to scalar equations: rumoca flattens, and CasADi holds the result."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import casadi as ca
import numpy as np
import rumoca

from jaxres.errors import InputError
from jaxres.fmi.expressions import Node, Translator, Unsupported, array_of
from jaxres.fmi.names import plain_name

_MOST_LINES_SHOWN = 5
_REWORDINGS = {
    r"<\w+> \[\w+\]: |todae failed: | failed in ToDae": "",
    r"unsupported Flat semantic owner `function statement`: (.*) contains a statement .*": (
        r"the function \1 holds a statement that is not supported, such as 'while'"
    ),
    r"unsupported Flat semantic owner": "not supported:",
}
_REMEDIES = {
    "unresolved": "name the folder of each library that the model uses (--library DIR)",
    "Unable to infer model": "name the one to compile (--model NAME)",
    "resolve/parse failed": "check the model's name (--model NAME)",
}
_REFUSED_SECTIONS = {
    "when_chains": "a when-equation",
    "algorithms": "an algorithm section outside a function",
    "initial_equations": "an initial equation (give each state a start value)",
}


@dataclass(frozen=True)
class Scalar:
    """One real variable. `value` is its symbol, or for an output its expression."""

    name: str
    value: ca.SX
    start: ca.SX
    nominal: float | None = None
    low: float | None = None
    high: float | None = None
    description: str = ""


@dataclass
class Equations:
    """`residuals` = 0 fix the `unknowns`, given the time, inputs, parameters and states."""

    time: ca.SX
    inputs: list[Scalar] = field(default_factory=list)
    parameters: list[Scalar] = field(default_factory=list)
    states: list[Scalar] = field(default_factory=list)
    rates: list[Scalar] = field(default_factory=list)
    outputs: list[Scalar] = field(default_factory=list)
    unknowns: list[Scalar] = field(default_factory=list)
    residuals: list[ca.SX] = field(default_factory=list)
    assertions: list[ca.SX] = field(default_factory=list)


def flatten(
    text: str, file: Path, model: str | None, libraries: Sequence[Path]
) -> tuple[str, Equations]:
    """The name and the equations of a model. rumoca also reads the `.mo` files beside `file`."""
    try:
        session = rumoca.Session([str(library) for library in libraries])
        loaded = session.loads(text, model=model, filename=str(file))
        flat = json.loads(loaded.to_json("flat", pretty=False))
    except rumoca.RumocaError as error:
        raise InputError(_explain(error, text).replace(str(file), "this file")) from None
    reader = _Reader(flat)
    try:
        return plain_name(loaded.name), reader.read()
    except Unsupported as construct:
        raise InputError(f"{reader.place}{construct} is not supported") from None


def _explain(error: rumoca.RumocaError, text: str) -> str:
    """rumoca's complaint, with the line of a syntax error, and a remedy where one is known."""
    if "unexpected" in str(error):
        for problem in rumoca.validate_source(text):
            if found := re.search(r"× ([^\n]*).*?\.mo:(\d+):", problem.message, re.DOTALL):
                return f"line {found[2]}: {found[1]}"
    message = "\n  ".join(str(error).splitlines()[:_MOST_LINES_SHOWN])
    for pattern, replacement in _REWORDINGS.items():
        message = re.sub(pattern, replacement, message)
    remedies = [remedy for sign, remedy in _REMEDIES.items() if sign in message]
    return "\n  ".join([message, *remedies[:1]])


def _key(symbol: ca.SX) -> int:
    return symbol.element_hash()


class _Reader:
    """Reads rumoca's flat model. Parameters are worked out only where they are used."""

    def __init__(self, flat: Node) -> None:
        self._flat = flat
        self._declared: dict[str, Node] = flat["variables"]
        self._equations = Equations(ca.SX.sym("time"))
        self._values = {"time": array_of([self._equations.time])}
        self._rates: dict[int, ca.SX] = {}
        self._translator = Translator(flat["functions"], self._lookup, self._rate)
        self.place = ""

    def read(self) -> Equations:
        for section, construct in _REFUSED_SECTIONS.items():
            if self._flat.get(section):
                raise Unsupported(construct)
        system = self._equations
        for algorithm in self._flat["initial_algorithms"]:
            self._set_parameters(algorithm)
        for name, declared in self._declared.items():
            self.place = f"{name}: "
            if not _is_fixed(declared):
                self._add_variable(name, declared)
            elif self._is_settable(name, declared):
                system.parameters += self._scalars(name, declared)
        for equation in self._flat["equations"]:
            origin = next(iter(equation["origin"].values()))
            self.place = f"{origin['component']}: " if origin.get("component") else ""
            system.residuals += self._value(equation["residual"]).flat
        self.place = "assert: "
        for assertion in self._flat["assert_equations"] + self._flat["initial_assert_equations"]:
            self._translator.add_assertion(assertion, {})
        system.assertions = [x for x in self._translator.assertions if not x.is_one()]
        self.place = ""
        self._separate_states()
        return system

    def _value(self, node: Node) -> np.ndarray:
        return self._translator.value(node, {})

    def _set_parameters(self, algorithm: Node) -> None:
        names = [output["name"] for output in algorithm.get("outputs", [])]
        if not all(name in self._declared and _is_fixed(self._declared[name]) for name in names):
            raise Unsupported("an initial algorithm that sets more than parameters")
        assigned = {name: self._value(self._declared[name]["start"]) for name in names}
        self._translator.run(algorithm["statements"], assigned)
        self._values |= assigned

    def _is_settable(self, name: str, declared: Node) -> bool:
        """Whether a parameter is the FMU's too: the model's own, real, and given as a number."""
        return (
            "Parameter" in declared["variability"]
            and _is_top_level(declared)
            and not (declared["is_discrete_type"] or declared["evaluate"] or declared.get("dims"))
            and not _is_free(declared)
            and not self._flat["variable_final_flags"].get(name)
            and "VarRef" not in json.dumps(declared.get("binding"))
        )

    def _lookup(self, name: str) -> np.ndarray:
        if name in self._values:
            return self._values[name]
        if name not in self._declared:
            if name not in self._flat["enum_literal_ordinals"]:
                raise Unsupported(f"the use of {name} as a whole")
            return array_of([self._flat["enum_literal_ordinals"][name]])
        declared = self._declared[name]
        if _is_fixed(declared) and not self._is_settable(name, declared):
            if _is_free(declared) and not declared.get("binding"):
                raise Unsupported(f"the parameter {name}, with fixed = false,")
            value = self._value(declared.get("binding") or declared["start"])
            self._values[name] = np.broadcast_to(value, declared.get("dims") or value.shape)
        else:
            shape = declared.get("dims") or ()
            symbols = [ca.SX.sym(name) for _ in np.ndindex(*shape)]
            self._values[name] = array_of(symbols, shape)
        return self._values[name]

    def _rate(self, state: ca.SX) -> ca.SX:
        if state.is_constant():
            return ca.SX(0)
        if not state.is_symbolic():
            raise Unsupported("der() of an expression")
        return self._rates.setdefault(_key(state), ca.SX.sym(f"der({state})"))

    def _add_variable(self, name: str, declared: Node) -> None:
        system, scalars = self._equations, self._scalars(name, declared)
        exposed = _is_top_level(declared)
        if exposed and "Input" in declared["causality"]:
            if declared["is_discrete_type"]:
                raise Unsupported("an input that is not Real")
            system.inputs += scalars
            return
        system.unknowns += scalars
        if exposed and "Output" in declared["causality"]:
            system.outputs += scalars
        if declared.get("binding"):
            bound = np.broadcast_to(self._value(declared["binding"]), self._lookup(name).shape)
            system.residuals += [x.value - y for x, y in zip(scalars, bound.flat, strict=True)]

    def _scalars(self, name: str, declared: Node) -> list[Scalar]:
        symbols = self._lookup(name)

        def attribute(node: Node, index: tuple[int, ...]) -> ca.SX:
            return np.broadcast_to(self._value(node), symbols.shape)[index]

        def number(key: str, index: tuple[int, ...]) -> float | None:
            value = attribute(declared[key], index) if declared.get(key) else None
            return float(value) if value is not None and value.is_constant() else None

        gives_start = _is_fixed(declared) or "Input" in declared["causality"]
        bound = declared.get("binding") if gives_start and _is_top_level(declared) else None
        start = bound or declared.get("start")
        return [
            Scalar(
                plain_name(name) + (f"[{','.join(str(i + 1) for i in index)}]" if index else ""),
                symbols.item(index),
                attribute(start, index) if start else ca.SX(0),
                nominal=number("nominal", index),
                low=number("min", index),
                high=number("max", index),
                description=declared.get("description") or "",
            )
            for index in np.ndindex(*symbols.shape)
        ]

    def _separate_states(self) -> None:
        """A variable under der() is known to the equations, and its rate is unknown."""
        system = self._equations
        system.states = [x for x in system.unknowns if _key(x.value) in self._rates]
        if len(system.states) < len(self._rates):
            raise Unsupported("der() of an input, a parameter or the time")
        system.rates = [
            Scalar(f"der({x.name})", self._rates[_key(x.value)], ca.SX(0)) for x in system.states
        ]
        algebraic = [x for x in system.unknowns if _key(x.value) not in self._rates]
        system.unknowns = algebraic + system.rates
        shown = {output.name for output in system.outputs}
        system.states = [
            replace(x, name=f"{x.name}.state") if x.name in shown else x for x in system.states
        ]


def _is_fixed(declared: Node) -> bool:
    return any(kind in declared["variability"] for kind in ("Parameter", "Constant"))


def _is_free(declared: Node) -> bool:
    """Whether a parameter is left for initialization to set."""
    return not all(declared.get("fixed") or ())


def _is_top_level(declared: Node) -> bool:
    return len(declared["component_ref"]["parts"]) == 1 and not declared["is_protected"]
