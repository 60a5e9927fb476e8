"""Series from a table: one for each column, or for each column and specimen."""

import numpy as np

from jaxres.errors import InputError, suggest
from jaxres.prognostics.series import LARGEST, Series
from jaxres.tables import Table

_STD_SUFFIXES = (".std", "_std")


def series_of(table: Table, *, by: str | None = None) -> list[Series]:
    """A series for each column. A column `NAME.std` or `NAME_std` gives NAME's deviations.

    `by` names a column that says which specimen each row is of; a specimen's life is then counted
    from its own last row. A table with no times is taken to have a row for each unit of time.
    """
    stds = {
        name: name + suffix
        for name in table.columns
        for suffix in _STD_SUFFIXES
        if name + suffix in table.columns
    }
    not_values = {by, *stds.values()}
    names = [name for name in table.columns if name not in not_values]
    specimens = _specimens(table, by)
    if not names or not len(table):
        raise InputError(f"{table.source}: there is no column of numbers to forecast")
    for name, column in table.columns.items():
        wrong = (np.abs(column) > LARGEST) | ((column < 0) & (name != by and name in not_values))
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(f"{table.place(row)}: {name}: {column[row]:g} is out of range")
    fleet = []
    for specimen, rows in specimens.items():
        time = np.arange(len(rows)) if table.time is None else table.time[rows]
        for name in names:
            label = name if by is None else specimen if len(names) == 1 else f"{specimen}/{name}"
            std = table.columns[stds[name]][rows] if name in stds else None
            fleet.append(Series(time, table.columns[name][rows], std, name=label))
    return fleet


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
