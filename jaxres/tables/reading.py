"""From any source to a Table."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from jaxres.errors import InputError, suggest
from jaxres.files import PathLike
from jaxres.tables.columns import Columns, read_columns
from jaxres.tables.headers import FORMULA, Header, key, name_columns, read_mapping
from jaxres.tables.options import DateOrder, DecimalMark, DuplicateColumns, DuplicateTimes, Options
from jaxres.tables.ordering import in_time_order
from jaxres.tables.sources import open_cells
from jaxres.tables.table import Cells, Table
from jaxres.tables.times import find_time_columns, read_times, same_cells


def read_log(
    source: Any,
    *,
    rename: Mapping[str, str] | PathLike | None = None,
    time_column: str | None = None,
    time_unit: str | None = None,
    date_order: DateOrder | None = None,
    zone: str | None = None,
    duplicate_times: DuplicateTimes | None = None,
    duplicate_columns: DuplicateColumns | None = None,
    decimal: DecimalMark | None = None,
    missing: Sequence[str | float] = (),
    hold: Sequence[str] = (),
    encoding: str | None = None,
    sheet: str | int | None = None,
    keep_order: bool = False,
) -> Table:
    """Read a table: CSV-like text, gzip, a workbook, Parquet, a data frame or a dict of columns.

    Most files need no option. Where one is ambiguous, the `InputError` names the option that
    settles it, in its command-line spelling (`--date-order` is `date_order`; `--map` is `rename`).

    - `rename` maps tags to names, which may carry a unit. It may be the path of a mapping file.
    - `time_column` and `time_unit` say which column has the times, and what its numbers count.
    - `date_order` and `zone` complete timestamps that leave them open.
    - `duplicate_times` and `duplicate_columns` choose among rows or columns that disagree.
    - `missing` lists more words or numbers that stand for no reading.
    - `hold` lists columns (or globs) logged only on change: an empty cell repeats the last value.
    - `keep_order` leaves the rows as they are in the source, with any repeated times.

    >>> import jaxres
    >>> log = jaxres.read_log(
    ...     {"Time [min]": [2, 1], "FT-101": ["1,5", "Bad"]}, rename={"FT-101": "flow_1"}
    ... )
    >>> log.time, log.columns
    (array([ 60., 120.]), {'flow_1': array([nan, 1.5])})
    """
    if isinstance(source, Table):
        return source
    options = Options(
        rename=rename if isinstance(rename, Mapping) else read_mapping(rename) if rename else {},
        time_column=time_column,
        time_unit=time_unit,
        date_order=date_order,
        zone=zone,
        duplicate_times=duplicate_times,
        duplicate_columns=duplicate_columns,
        decimal=decimal,
        missing=[str(word).strip().lower() for word in _several(missing)],
        encoding=encoding,
        sheet=sheet,
    )
    table = _read_cells(open_cells(source, options), options)
    if not keep_order:
        table = in_time_order(table, duplicate_times)
    elif table.time is not None and np.isnan(table.time).any():
        raise InputError(f"{table.place(int(np.isnan(table.time).argmax()))}: the time is missing")
    return _held(table, _several(hold))


def _several(given: Any) -> Sequence[Any]:
    return [given] if isinstance(given, str | int | float) else given


def _read_cells(cells: Cells, options: Options) -> Table:
    """The table with its rows as they come."""
    headers = name_columns(cells, options.rename)
    read = read_columns(cells, headers, options)
    if not read.filled.any():
        raise InputError(f"{cells.source}: every row is empty")
    table = Table(
        cells.source,
        {},
        None,
        cells.lines,
        row_noun=cells.row_noun,
        duplicate_columns=options.duplicate_columns,
    )
    timing = find_time_columns(headers, read.values, options, cells.source)
    if timing:
        for index in read.flaws.keys() & timing:
            raise InputError(read.flaws[index])
        times = read_times(headers[timing[-1]], [read.values[i] for i in timing], cells, options)
        table = replace(table, time=times.seconds, origin=times.origin, time_unit=times.unit)
    used = {headers[index] for index in timing}
    by_name = defaultdict(list)
    for index, header in enumerate(headers):
        if index not in timing and not (header.name and header in used):
            by_name[header.name].append(index)
    for name, indices in by_name.items():
        _add_columns(table, name, indices, headers, read)
    table = replace(table, notes=tuple(cells.notes))
    return table if read.filled.all() else table.take(read.filled)


def _add_columns(
    table: Table, name: str, indices: list[int], headers: Sequence[Header], read: Columns
) -> None:
    """Add the columns that share a name. Any that remain beside the first get their position."""
    first, *others = indices
    if name and others:
        rivals = [
            index
            for index in others
            if headers[index] != headers[first]
            or not same_cells(read.values[first], read.values[index])
        ]
        if table.duplicate_columns or not rivals:
            indices = [indices[-1 if table.duplicate_columns == "last" else 0]]
        else:
            table.flaws[name] = (
                f"{table.source}: duplicate column {name!r}: columns {first + 1} and "
                f"{rivals[0] + 1} differ; choose with --duplicate-columns first or last"
            )
    for index in indices:
        column, label = read.values[index], name
        if not name or index != indices[0]:
            label = f"{name} (column {index + 1})" if name else f"column {index + 1}"
        # With no name, an empty column is a trailing separator, and a count is a frame's index.
        if not isinstance(column, np.ndarray):
            words = column.dt.to_string() if column.dtype.is_temporal() else column
            table.text[label] = words.fill_null("").str.replace(f"^'({FORMULA})", "${1}").to_numpy()
        elif name or not (np.isnan(column).all() or np.array_equal(column, np.arange(len(column)))):
            table.columns[label] = column
        if headers[index].unit:
            table.units[label] = headers[index].unit
        if index in read.flaws:
            table.flaws.setdefault(label, read.flaws[index])


def _held(table: Table, patterns: Sequence[str]) -> Table:
    columns = dict(table.columns)
    for pattern in patterns:
        names = [
            n for n in columns if fnmatchcase(n.lower(), pattern.lower()) or key(n) == key(pattern)
        ]
        if not names:
            hint = suggest(pattern, columns)
            raise InputError(f"{table.source}: --hold {pattern!r} matches no column{hint}")
        for name in names:
            rows = np.where(np.isnan(columns[name]), 0, np.arange(len(table)))
            columns[name] = columns[name][np.maximum.accumulate(rows)]
    return replace(table, columns=columns)
