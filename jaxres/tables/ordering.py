"""Putting a table's rows in order of time, one row for each time."""

from dataclasses import replace

import numpy as np

from jaxres.errors import InputError
from jaxres.tables.options import DuplicateTimes
from jaxres.tables.table import Table, some_rows


def in_time_order(table: Table, duplicates: DuplicateTimes | None) -> Table:
    """Sort the rows, leave out those with no time, and settle those that share one."""
    if table.time is None or (np.diff(table.time, prepend=-np.inf) > 0).all():
        return table
    timed = np.flatnonzero(~np.isnan(table.time))
    if not len(timed):
        raise InputError(f"{table.source}: the time column is empty")
    time = table.time[timed]
    if len(timed) < len(table):
        untimed = some_rows(np.delete(table.lines, timed), table.row_noun)
        table = table.noting(f"{table.source}: left out {untimed}, with no time")
    steps = np.diff(time)
    if (steps < 0).any() and (steps > 0).any():
        table = table.noting(f"{table.source}: the rows were out of order, and are sorted by time")
    elif (steps < 0).any() and duplicates == "keep":
        timed, time = timed[::-1], time[::-1]  # newest first, within each time too
    order = np.argsort(time, kind="stable")
    table = table.take(timed[order])
    starts = np.flatnonzero(np.diff(time[order], prepend=-np.inf))
    if len(starts) == len(table) or duplicates == "keep":
        return table
    return _merge(table, starts, duplicates)


def _merge(table: Table, starts: np.ndarray, rule: DuplicateTimes | None) -> Table:
    """One row for each run of equal times. A row's empty cells give way to another's readings."""
    rows = np.arange(len(table))
    columns = {}
    for name, values in table.columns.items():
        known = ~np.isnan(values)
        if rule == "mean":
            count = np.add.reduceat(known, starts, dtype=int)
            total = np.add.reduceat(np.where(known, values, 0), starts)
            columns[name] = total / np.where(count, count, np.nan)
            continue
        if rule == "last":
            picked = np.maximum.reduceat(np.where(known, rows, -1), starts)
        else:
            picked = np.minimum.reduceat(np.where(known, rows, len(rows)), starts)
        columns[name] = np.append(values, np.nan)[picked]  # either sentinel lands on the NaN
        if rule is None:
            kept = np.repeat(picked, np.diff(starts, append=len(rows)))
            differs = known & (values != np.append(values, np.nan)[kept])
            if differs.any():
                raise _clash(table, name, int(kept[differs.argmax()]), int(differs.argmax()))
    merged = replace(table.take(starts), columns=columns)
    repeats = some_rows(np.delete(table.lines, starts), table.row_noun)
    return merged.noting(f"{table.source}: merged {repeats} into another of the same time")


def _clash(table: Table, name: str, first: int, second: int) -> InputError:
    assert table.time is not None
    local = table.origin is not None and table.origin.tzinfo is None
    return InputError(
        f"{table.place(second)}: duplicate time {table.label(table.time[second])}, also on "
        f"{table.row_noun} {table.lines[first]} with another {name}; choose with "
        "--duplicate-times first, last, mean or keep"
        + (", or give --zone if the clocks were set back" if local else "")
    )
