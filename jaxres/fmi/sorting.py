"""Shrinks a model's equations to those that need iteration."""

from collections import defaultdict, deque
from dataclasses import replace

import casadi as ca
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from jaxres.errors import InputError
from jaxres.fmi.flatten import Equations, Scalar

# An expression's coefficient for each unknown that it holds, or None where it is not linear in it.
_Terms = dict[int, ca.SX | None]


def reduce(system: Equations) -> Equations:
    """The same model, less what no output needs, and with explicit unknowns substituted."""
    unknowns, residuals = _needed(system)
    by_key = {unknown.value.element_hash(): unknown for unknown in unknowns}
    open_residuals = dict(enumerate(residuals))
    users = defaultdict(set)
    for index, residual in open_residuals.items():
        for key in _keys(residual):
            users[key].add(index)
    solved: list[tuple[ca.SX, ca.SX]] = []
    waiting = deque(open_residuals)
    while waiting:
        index = waiting.popleft()
        if index not in open_residuals:
            continue
        terms = _terms(open_residuals[index], by_key, {})
        key = _pivot(terms, by_key)
        if key is None:
            continue
        symbol = by_key.pop(key).value
        solution = -ca.substitute(open_residuals.pop(index), symbol, 0) / terms[key]
        solved.append((symbol, solution))
        for user in sorted(users.pop(key) & open_residuals.keys()):
            open_residuals[user] = ca.substitute(open_residuals[user], symbol, solution)
            waiting.append(user)
            for other in terms:
                users[other].add(user)

    results = [x.value for x in (*system.outputs, *system.rates)] + system.assertions
    if solved:  # each solution holds only unknowns that were solved after it
        symbols, solutions = (list(column) for column in zip(*reversed(solved), strict=True))
        results = ca.substitute_inplace(symbols, solutions, results, False)[1]
    remaining = iter(results)
    return replace(
        system,
        unknowns=list(by_key.values()),
        residuals=list(open_residuals.values()),
        outputs=[replace(x, value=next(remaining)) for x in system.outputs],
        rates=[replace(x, value=next(remaining)) for x in system.rates],
        assertions=list(remaining),
    )


def _keys(expression: ca.SX) -> list[int]:
    return [symbol.element_hash() for symbol in ca.symvar(expression)]


def _needed(system: Equations) -> tuple[list[Scalar], list[ca.SX]]:
    """Match an equation to each unknown, and keep the pairs on which the results depend."""
    count = len(system.unknowns)
    if len(system.residuals) != count:
        raise InputError(f"{len(system.residuals)} equations for {count} unknowns")
    column = {x.value.element_hash(): index for index, x in enumerate(system.unknowns)}

    def columns(expression: ca.SX) -> list[int]:
        return [column[key] for key in _keys(expression) if key in column]

    held = [columns(residual) for residual in system.residuals]
    indices = np.array([index for row in held for index in row], dtype=np.int32)
    starts = np.cumsum([0, *map(len, held)], dtype=np.int32)
    incidence = csr_array((np.ones(len(indices)), indices, starts), shape=(count, count))
    row_of = maximum_bipartite_matching(incidence, perm_type="row")
    for index in np.flatnonzero(row_of < 0):
        cause = "; index reduction of tied states is not supported" if system.states else ""
        raise InputError(f"no equation determines {system.unknowns[index].name}{cause}")
    results = [x.value for x in (*system.outputs, *system.rates)] + system.assertions
    frontier = columns(ca.vertcat(*results))
    needed = set(frontier)
    while frontier:
        fresh = set(held[row_of[frontier.pop()]]) - needed
        needed |= fresh
        frontier += fresh
    rows = sorted(row_of[index] for index in needed)
    return [system.unknowns[i] for i in sorted(needed)], [system.residuals[i] for i in rows]


def _terms(node: ca.SX, unknowns: dict[int, Scalar], seen: dict[int, _Terms]) -> _Terms:
    key = node.element_hash()
    if key in unknowns:
        return {key: ca.SX(1)}
    if key not in seen:
        operands = [node.dep(index) for index in range(node.n_dep())]
        parts = [_terms(operand, unknowns, seen) for operand in operands]
        factors = _linear_factors(node.op(), operands, parts) if any(parts) else None
        terms: _Terms = {}
        for index, part in enumerate(parts):
            for unknown, coefficient in part.items():
                so_far = terms.get(unknown, 0)
                if factors is None or coefficient is None or so_far is None:
                    terms[unknown] = None
                else:
                    terms[unknown] = so_far + factors[index] * coefficient
        seen[key] = terms
    return seen[key]


def _linear_factors(operation: int, operands: list[ca.SX], parts: list[_Terms]) -> tuple | None:
    """What an operation multiplies each operand by, if that does not depend on an unknown."""
    if operation == ca.OP_MUL and not all(parts):
        return operands[1], operands[0]
    if operation == ca.OP_DIV and not parts[1]:
        return 1 / operands[1], 0
    return {ca.OP_ADD: (1, 1), ca.OP_SUB: (1, -1), ca.OP_NEG: (-1,), ca.OP_TWICE: (2,)}.get(
        operation
    )


def _pivot(terms: _Terms, unknowns: dict[int, Scalar]) -> int | None:
    """The unknown to solve an equation for, if that is safe.

    An unknown with a start or nominal value is the modeller's choice of iteration variable. It
    goes only if it is alone in the equation, or is another's alias.
    """
    linear = {key: c for key, c in terms.items() if c is not None and not c.is_zero()}
    if len(terms) == 1:
        return next(iter(linear), None)
    steady = [key for key, coefficient in linear.items() if coefficient.is_constant()]
    free = [key for key in steady if _preference(unknowns[key]) == 0]
    if free:
        return free[0]
    if len(terms) == len(steady) == 2:
        return min(steady, key=lambda key: _preference(unknowns[key]))
    return None


def _preference(unknown: Scalar) -> int:
    return (unknown.nominal is not None) + 2 * (not unknown.start.is_zero())
