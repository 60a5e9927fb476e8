"""A recorded log as messages, and such a message as the readings of a model."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxres.errors import InputError
from jaxres.runtime.messages import ReadingsMessage
from jaxres.runtime.nats.wire import LONGEST_WORD, TableMessage
from jaxres.tables import Table
from jaxres.tables.matching import Entry, match_columns, values_of
from jaxres.tables.table import listed

if TYPE_CHECKING:
    from jaxres.plant import Plant


def windows_of(table: Table, vessel: str, rows: int) -> Iterator[TableMessage]:
    """The log is checked at once, and cut up on demand. Columns with `flaws` are left out."""
    time = np.arange(len(table), dtype=float) if table.time is None else table.time
    if (repeats := np.flatnonzero(np.diff(time) <= 0)).size:
        raise InputError(f"{table.place(repeats[0] + 1)}: on the bus, time must rise")
    columns = {
        name: values
        for name, values in table.columns.items()
        if name not in table.flaws and not np.isnan(values).all()
    }
    text = {
        name: words.astype(f"U{LONGEST_WORD}")  # longer ones are remarks, which no model reads
        for name, words in table.text.items()
        if name not in table.flaws
    }
    if not columns:
        raise InputError(f"{table.source}: there is no reading in it")

    def window(number: int) -> TableMessage:
        part = slice(number * rows, (number + 1) * rows)
        return TableMessage(
            vessel=vessel,
            window=number,
            time=time[part].tolist(),
            columns={name: _nullable(values[part]) for name, values in columns.items()},
            words={name: words[part].tolist() for name, words in text.items()},
            units={name: unit[:LONGEST_WORD] for name, unit in table.units.items() if unit},
        )

    return map(window, range(-(-len(table) // rows)))


def readings_of(message: TableMessage, plant: "Plant") -> ReadingsMessage:
    """Match columns to a model's names and units, as for a log in a file."""
    rows = len(message.time)
    for name, column in (*message.columns.items(), *message.words.items()):
        if len(column) != rows:
            raise InputError(f"{name!r} has {len(column)} values for {rows} times")
    table = Table(
        source="the table",
        columns={name: np.array(column, dtype=float) for name, column in message.columns.items()},
        time=np.array(message.time),
        lines=np.arange(1, rows + 1),
        units=message.units,
        text={name: np.array(column) for name, column in message.words.items()},
        row_noun="row",
    )
    parts: tuple[Entry, ...] = (*plant.sensors, *plant.controls)
    entries = {entry.name: entry for entry in parts}
    matches, others = match_columns(table, entries)
    values = {name: values_of(table, match, entries[name])[0] for name, match in matches.items()}
    if values.keys().isdisjoint(plant.sensor_names):
        raise InputError(
            f"no column is a sensor of the model ({listed(plant.sensor_names)}); "
            f"the table has {listed(others)}"
        )
    unknown = np.zeros(rows, dtype=bool)
    controls: dict[str, object] = {}
    for control in plant.controls:
        controls[control.name] = control.nominal
        if control.name in values:
            logged = values.pop(control.name)
            unknown |= np.isnan(logged)
            controls[control.name] = np.nan_to_num(logged, nan=control.nominal).tolist()
    return ReadingsMessage(
        vessel=message.vessel,
        window=message.window,
        time=message.time,
        controls=controls,
        sensors={name: _nullable(np.where(unknown, np.nan, each)) for name, each in values.items()},
    )


def _nullable(values: np.ndarray) -> list[float | None]:
    return [None if value != value else value for value in values.tolist()]
