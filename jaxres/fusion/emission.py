"""Writes terms as StableHLO text, in loops that XLA's CPU backend takes whole.

That backend gives each kernel one result, and works a shared term out again in every kernel that
reads it. A fusion that is already marked is left as it is. Its results leave through a sum over
an axis of length one, because XLA clears the layouts inside a fusion, and a reduction is the only
root with several results that does without them.
"""

from collections.abc import Sequence

import numpy as np

from jaxres.fusion.program import Loop, Program, is_worked_out
from jaxres.fusion.terms import COMPARISONS, Term, Value

_list = ", ".join


def module(
    program: Program, shapes: Sequence[tuple[int, ...]], dtype: np.dtype, *, marked: bool
) -> str:
    """The program for tables of these shapes. If it is not `marked`, it is plain StableHLO."""
    return _Writer(program, shapes, dtype, marked).module()


class _Writer:
    def __init__(
        self, program: Program, shapes: Sequence[tuple[int, ...]], dtype: np.dtype, marked: bool
    ) -> None:
        self._program, self._shapes, self._dtype, self._marked = program, shapes, dtype, marked
        self._real, self._cases = f"f{8 * dtype.itemsize}", max(cases for _, cases in shapes)
        self._tables = [(f"%table{at}", self._table(*shape)) for at, shape in enumerate(shapes)]
        self._lines: list[str] = []
        self._stored: dict[Value, str] = {}

    def module(self) -> str:
        for loop in self._program.loops([cases == 1 for _, cases in self._shapes]):
            self._loop(loop)
        results = self._program.results
        whole = self._table(len(results), self._cases)
        rows, types = _list(self._stored[row] for row in results), _list(map(self._row, results))
        joined = self._add(f"stablehlo.concatenate {rows}, dim = 0 : ({types}) -> {whole}")
        # The barrier keeps XLA from pruning a loop's results, which would change its root.
        kept = self._add(f"stablehlo.optimization_barrier {joined} : {whole}")
        given = _list(f"{name}: {kind}" for name, kind in self._tables)
        head, tail = f"func.func @main({given}) -> {whole} {{", f"return {kept} : {whole} }}"
        return "\n".join([head, *self._lines, tail])

    def _table(self, rows: int, cases: int) -> str:
        return f"tensor<{rows}x{cases}x{self._real}>"

    def _row(self, value: Value) -> str:
        is_flag = isinstance(value, Term) and value.is_flag
        return f"tensor<1x{self._cases}x{'i1' if is_flag else self._real}>"

    def _add(self, operation: str) -> str:
        self._lines.append(f"%v{len(self._lines)} = {operation}")
        return f"%v{len(self._lines) - 1}"

    def _constant(self, number: float) -> str:
        with np.errstate(over="ignore"):
            bits = np.array(number, self._dtype.newbyteorder(">")).tobytes().hex()
        return self._add(f"stablehlo.constant dense<0x{bits}> : tensor<{self._real}>")

    def _loop(self, loop: Loop) -> None:
        inputs = [v for v in loop.entering if isinstance(v, Term) and not is_worked_out(v)]
        passed = dict(self._tables[value.operands[0]] for value in inputs)
        passed |= {self._stored[v]: self._row(v) for v in loop.entering if is_worked_out(v)}
        inside = {name: f"%in{at}" if self._marked else name for at, name in enumerate(passed)}
        fusion, results = f"%loop{len(self._lines)}", _list(map(self._row, loop.leaving))
        if self._marked:
            self._lines.append(
                f'{fusion}:{len(loop.leaving)} = "mhlo.fusion"({_list(passed)}) '
                "<{fusion_kind = #mhlo<fusion_kind kLoop>}> "
                f"({{ ^bb0({_list(f'{inside[name]}: {kind}' for name, kind in passed.items())}):"
            )
        names = {value: self._load(value, inside) for value in loop.entering}
        for term in loop.terms:
            names[term] = self._add(self._operation(term, _list(names[v] for v in term.operands)))
        stored = [names[value] for value in loop.leaving]
        if self._marked:
            self._lines.append(f'"mhlo.return"({self._sums(stored)}) : ({results}) -> ()')
            self._lines.append(f"}}) : ({_list(passed.values())}) -> ({results})")
            stored = [f"{fusion}#{at}" for at in range(len(stored))]
        self._stored.update(zip(loop.leaving, stored, strict=True))

    def _load(self, value: Value, inside: dict[str, str]) -> str:
        scalar = f"tensor<{self._real}>"
        if not isinstance(value, Term):
            one = self._constant(value)
        elif is_worked_out(value):
            return inside[self._stored[value]]
        else:
            table, row = value.operands
            name, kind = self._tables[table]
            cases = self._shapes[table][1]
            part, cut = self._table(1, cases), f"[{row}:{row + 1}, 0:{cases}]"
            own = self._add(f"stablehlo.slice {inside[name]} {cut} : ({kind}) -> {part}")
            if cases > 1:
                return own
            one = self._add(f"stablehlo.reshape {own} : ({part}) -> {scalar}")
        return self._add(
            f"stablehlo.broadcast_in_dim {one}, dims = [] : ({scalar}) -> {self._row(value)}"
        )

    def _operation(self, term: Term, operands: str) -> str:
        signature = f"({_list(map(self._row, term.operands))}) -> {self._row(term)}"
        if term.operation in COMPARISONS:
            return f"stablehlo.compare {term.operation}, {operands} : {signature}"
        return f'"stablehlo.{term.operation}"({operands}) : {signature}'

    def _sums(self, names: list[str]) -> str:
        """The same rows, as the results of one reduction."""
        scalar, row = f"tensor<{self._real}>", self._table(1, self._cases)
        deep, count = f"tensor<1x1x{self._cases}x{self._real}>", len(names)
        stacked = [
            self._add(f"stablehlo.broadcast_in_dim {name}, dims = [1, 2] : ({row}) -> {deep}")
            for name in names
        ]
        operands, sums = _list(stacked + count * [self._constant(-0.0)]), f"%sums{len(self._lines)}"
        pairs = _list(f"%{side}{at}: {scalar}" for side in "ab" for at in range(count))
        self._lines += [
            f'{sums}:{count} = "stablehlo.reduce"({operands}) '
            f"<{{dimensions = array<i64: 0>}}> ({{ ^bb0({pairs}):",
            *(f"%s{at} = stablehlo.add %a{at}, %b{at} : {scalar}" for at in range(count)),
            f"stablehlo.return {_list(f'%s{at}' for at in range(count))} :",
            _list(count * [scalar]),
            f"}}) : ({_list(count * [deep] + count * [scalar])}) -> ({_list(count * [row])})",
        ]
        return _list(f"{sums}#{at}" for at in range(count))
