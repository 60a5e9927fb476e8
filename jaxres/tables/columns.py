"""Sorting a source's columns into numbers and words."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxres.errors import InputError
from jaxres.tables import numbers
from jaxres.tables.headers import Header
from jaxres.tables.options import DecimalMark, Options
from jaxres.tables.table import Cells, Column


class Columns(NamedTuple):
    """The columns (floats, if they hold numbers), their flaws, and the rows that are not empty."""

    values: list[Column]
    flaws: dict[int, str]
    filled: np.ndarray


def read_columns(cells: Cells, headers: Sequence[Header], options: Options) -> Columns:
    """Read every column. Those that do not show their decimal mark wait for the others."""
    read = Columns([], {}, np.zeros(len(cells.lines), dtype=bool))
    shown: set[DecimalMark] = set()
    waiting = {}

    def place(index: int, row: int) -> str:
        return f"{cells.place(row)}, column {headers[index].name or index + 1}"

    def keep(index: int, found: numbers.Numbers) -> None:
        read.values[index] = found.values
        if found.bad_row is not None:
            read.flaws[index] = numbers.not_a_number(place(index, found.bad_row), found.bad_cell)

    for index, raw in enumerate(cells.columns):
        column, filled = _simplified(raw, headers[index].unit)
        read.filled[:] |= filled
        read.values.append(column)
        if isinstance(column, np.ndarray):
            keep(index, numbers.screen(column, options.missing))
        elif not column.dtype.is_temporal() and numbers.holds_numbers(column, options.missing):
            marks = {options.decimal} if options.decimal else numbers.decimal_marks(column)
            shown |= marks
            if len(marks) == 1:
                keep(index, numbers.read_numbers(column, marks.pop(), options.missing))
            elif column.str.contains("[.,]").any():
                waiting[index] = column
            else:
                keep(index, numbers.read_numbers(column, "point", options.missing))
    for index, column in waiting.items():
        try:
            mark = numbers.settle_mark(column, shown, cells.semicolons, partial(place, index))
        except InputError as doubt:
            read.values[index], read.flaws[index] = np.full(len(column), np.nan), str(doubt)
        else:
            keep(index, numbers.read_numbers(column, mark, options.missing))
    return read


def _simplified(column: Column, unit: str) -> tuple[Column, np.ndarray | bool]:
    """A column as floats, times or trimmed text, and which of its cells are not empty."""
    if isinstance(column, np.ndarray):
        return column, True

    import polars as pl

    if column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null):
        return column.cast(pl.Float64).to_numpy(), column.is_not_null().to_numpy()
    if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary):
        column = pl.Series([None if cell is None else str(cell) for cell in column.to_list()])
    if not column.dtype.is_temporal():
        # Under a header that says %, 50% is 50: the header's unit is applied later.
        edges = ' \t\r\n"\xa0\u202f\u3000\u200b\ufeff' + "%" * (unit == "%")
        column = column.cast(pl.String).str.strip_chars(edges).replace("", None)
    return column, column.is_not_null().to_numpy()
