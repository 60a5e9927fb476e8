"""The C code and the model description of an FMU, from reduced equations.

Value references count through the knowns (time, inputs, parameters, states) and then the results
(outputs, rates of the states), as in data/fmu.c.
"""

import math
import re
from xml.etree import ElementTree

import casadi as ca

from jaxres import __version__
from jaxres.errors import InputError
from jaxres.fmi.flatten import Equations, Scalar

# Stands in for a slope that is exactly zero, such as a square law's at no flow, in a scaled row.
_LEAST_SLOPE = 1e-12
_MOST_UNROLLED_UNKNOWNS = 120
_MOST_UNROLLED_OPERATIONS = 8000


def _column(values: list[ca.SX]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *values)


def _scale(variable: Scalar) -> float:
    start = abs(float(variable.start)) if variable.start.is_constant() else 0.0
    return abs(variable.nominal or 0.0) or max(start, 1.0)


def c_code(system: Equations, token: str) -> str:
    """The model's functions and sizes, which data/fmu.c includes."""
    settable = [*system.inputs, *system.parameters, *system.states]
    known = _column([system.time, *(x.value for x in settable)])
    # The solver sees each unknown in units of its scale. A model with none gets a trivial one.
    spare = ca.SX.sym("spare")
    unknowns = system.unknowns or [Scalar("spare", spare, ca.SX(0))]
    scales = ca.DM([_scale(unknown) for unknown in unknowns])
    scaled = ca.SX.sym("z", len(unknowns))
    holds = ca.SX(1)
    for assertion in system.assertions:
        holds = ca.logic_and(holds, assertion)
    residual, result, holds = ca.substitute(
        [
            _column(system.residuals or [spare]),
            _column([x.value for x in (*system.outputs, *system.rates)]),
            holds,
        ],
        [_column([x.value for x in unknowns])],
        [scaled * scales],
    )
    seed, shift = ca.SX.sym("seed", known.numel()), ca.SX.sym("shift", scaled.numel())
    # Forward mode only: in reverse, a branch that is not taken can still spread its NaN.
    matrix, weights = _equilibrated(ca.jacobian(residual, scaled, {"allow_reverse": False}))
    pushed, moved = (
        ca.jtimes(value, ca.vertcat(scaled, known), ca.vertcat(shift, seed))
        for value in (residual, result)
    )
    functions = {
        "first_guess": ([known], [_column([x.start for x in unknowns]) / scales]),
        "first_states": ([known], [_column([x.start for x in system.states])]),
        "linearize": ([known, scaled], [matrix.nz[:], weights, residual]),
        "results": ([known, scaled], [result, holds]),
        "residual_change": ([known, scaled, seed, shift], [pushed]),
        "result_change": ([known, scaled, seed, shift], [moved]),
    }
    compiled = [
        ca.Function(name, inputs, [ca.densify(output) for output in outputs], {"cse": True})
        for name, (inputs, outputs) in functions.items()
    ]
    compiled.append(_linear_solver(matrix.sparsity()))
    generator = ca.CodeGenerator("model", {"with_export": False})
    for function in compiled:
        generator.add(function)
    sizes = {
        "TOKEN": f'"{token}"',
        "KNOWNS": known.numel(),
        "STATES": len(system.states),
        "RESULTS": result.numel(),
        "UNKNOWNS": scaled.numel(),
        "NONZEROS": matrix.nnz(),
        "POINTERS": max(max(f.sz_arg(), f.sz_res()) for f in compiled),
        "REAL_WORK": max(f.sz_w() for f in compiled) + 1,
        "INTEGER_WORK": max(f.sz_iw() for f in compiled) + 1,
        "START_VALUES": _c_array([0.0, *_start_values(system)]),
        "STATE_SCALES": _c_array([_scale(state) for state in system.states] or [1.0]),
    }
    return generator.dump() + "".join(f"#define {name} {size}\n" for name, size in sizes.items())


def _c_array(numbers: list[float]) -> str:
    return "{" + ", ".join(map(repr, numbers)) + "}"


def _equilibrated(jacobian: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The Jacobian with each row's largest entry brought to 1, and the weights that do it."""
    rows, entries = jacobian.sparsity().row(), ca.vertsplit(ca.vec(jacobian.nz[:]))
    largest = [ca.SX(0)] * jacobian.size1()
    for row, entry in zip(rows, entries, strict=True):
        size = ca.fabs(entry)
        largest[row] = size if largest[row].is_zero() else ca.fmax(largest[row], size)
    weights = [1 / (size + (size == 0)) for size in largest]
    balanced = [
        entry * weights[row] + _LEAST_SLOPE * (entry == 0)
        for row, entry in zip(rows, entries, strict=True)
    ]
    return ca.SX(jacobian.sparsity(), _column(balanced)), _column(weights)


def _linear_solver(pattern: ca.Sparsity) -> ca.Function:
    """Sparse QR of the matrix with these nonzeros: written out in full while that is short."""
    if pattern.size1() <= _MOST_UNROLLED_UNKNOWNS:
        entries, right = ca.SX.sym("entries", pattern.nnz()), ca.SX.sym("right", pattern.size1())
        solution = ca.qr_solve(right, *ca.qr_sparse(ca.SX(pattern, entries), True))
        unrolled = ca.Function("solve_linear", [entries, right], [ca.densify(solution)])
        if unrolled.n_instructions() <= _MOST_UNROLLED_OPERATIONS:
            return unrolled
    nonzeros, vector = ca.MX.sym("entries", pattern.nnz()), ca.MX.sym("right", pattern.size1())
    looped = ca.solve(ca.sparsity_cast(nonzeros, pattern), vector, "qr")
    return ca.Function("solve_linear", [nonzeros, vector], [looped])


def _start_values(system: Equations) -> list[float]:
    """Of the inputs, parameters and states, at the parameters' own values."""
    symbols = _column([x.value for x in system.parameters])
    values = _column([x.start for x in system.parameters])
    numbers = []
    for variable in (*system.inputs, *system.parameters, *system.states):
        start = ca.substitute(variable.start, symbols, values)
        if not (start.is_constant() and math.isfinite(float(start))):
            raise InputError(f"{variable.name}: its start value must be a finite constant")
        numbers.append(float(start))
    return numbers


def model_description(system: Equations, name: str, identifier: str, token: str) -> bytes:
    """The text of modelDescription.xml."""
    root = ElementTree.Element(
        "fmiModelDescription",
        fmiVersion="3.0",
        modelName=_printable(name),
        instantiationToken=token,
        generationTool=f"jaxres {__version__}",
        variableNamingConvention="flat",
    )
    ElementTree.SubElement(
        root, "ModelExchange", modelIdentifier=identifier, providesDirectionalDerivatives="true"
    )
    listed = ElementTree.SubElement(root, "ModelVariables")

    def add(variable: Scalar, **attributes: str) -> str:
        if re.search("[\x00-\x1f\ufffe\uffff]", variable.name):
            raise InputError(f"{variable.name!r}: an FMU's names cannot hold control characters")
        reference = str(len(listed))
        numbers = {"min": variable.low, "max": variable.high}
        attributes |= {key: repr(x) for key, x in numbers.items() if x is not None}
        if variable.description:
            attributes["description"] = _printable(variable.description)
        named = {"name": variable.name, "valueReference": reference}
        ElementTree.SubElement(listed, "Float64", named | attributes)
        return reference

    starts = map(repr, _start_values(system))
    add(Scalar("time", system.time, ca.SX(0)), causality="independent")
    for variable in system.inputs:
        add(variable, causality="input", start=next(starts))
    for variable in system.parameters:
        add(variable, causality="parameter", variability="fixed", start=next(starts))
    states = [add(x, initial="calculated") for x in system.states]
    outputs = [add(x, causality="output") for x in system.outputs]
    rates = [add(x, derivative=state) for x, state in zip(system.rates, states, strict=True)]
    structure = ElementTree.SubElement(root, "ModelStructure")
    for tag, references in (
        ("Output", outputs),
        ("ContinuousStateDerivative", rates),
        ("InitialUnknown", states + outputs + rates),
    ):
        for reference in references:
            ElementTree.SubElement(structure, tag, valueReference=reference)
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True)


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)
