"""Series from a table: one for each column, or for each column and specimen."""

from collections.abc import Sequence

import numpy as np

from jaxres.errors import InputError, suggest
from jaxres.prognostics.series import LARGEST, Series
from jaxres.tables import Table

_STD_SUFFIXES = (".std", "_std")  # in either case


def _deviations(table: Table) -> dict[str, str]:
    """The column `NAME.std` or `NAME_std` of each NAME that has one."""
    pairs = ((std[:-4], std) for std in table.columns if std.lower().endswith(_STD_SUFFIXES))
    return {name: std for name, std in pairs if name in table.columns}


def value_columns(table: Table, by: str | None = None) -> list[str]:
    """The columns that can be forecast."""
    others = {by, *_deviations(table).values()}
    return [name for name in table.columns if name not in others]


def series_of(
    table: Table, names: Sequence[str], *, by: str | None = None
) -> dict[str, list[Series]]:
    """Each specimen's series. Without the column `by` that names them, there is one specimen, "".

    A specimen's life is counted from its own last row. A table with no times is taken to have a
    row for each unit of time.
    """
    if not names or not len(table):
        raise InputError(f"{table.source}: there is no column of numbers to forecast")
    stds = _deviations(table)
    least = dict.fromkeys(names, -LARGEST) | {stds[name]: 0.0 for name in names if name in stds}
    table.check([*least, by or ""])
    for name, low in least.items():
        column = table.columns[name]
        if (wrong := (column < low) | (column > LARGEST)).any():
            row = int(wrong.argmax())
            raise InputError(f"{table.place(row)}: {name}: {column[row]:g} is out of range")

    def one(name: str, rows: np.ndarray) -> Series:
        time = np.arange(len(rows)) if table.time is None else table.time[rows]
        std = table.columns[stds[name]][rows] if name in stds else None
        return Series(time, table.columns[name][rows], std, name=name)

    specimens = _specimens(table, by)
    return {label: [one(name, rows) for name in names] for label, rows in specimens.items()}


def _specimens(table: Table, by: str | None) -> dict[str, np.ndarray]:
    """The rows of each specimen, in the order in which they first appear."""
    if by is None:
        return {"": np.arange(len(table))}
    if by in table.text:
        labels = [str(label or "") for label in table.text[by]]
    elif by in table.columns:
        labels = ["" if np.isnan(number) else f"{number:.15g}" for number in table.columns[by]]
    else:
        known = [*table.text, *table.columns]
        raise InputError(f"{table.source}: there is no column {by!r}{suggest(by, known)}")
    rows: dict[str, list[int]] = {}
    for row, label in enumerate(labels):
        if not label:
            raise InputError(f"{table.place(row)}: {by}: the specimen is not named")
        rows.setdefault(label, []).append(row)
    return {label: np.array(own) for label, own in rows.items()}
