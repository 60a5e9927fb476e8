"""From a table's columns to a plant's controls, faults and sensors."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxres.tables.table import Table

if TYPE_CHECKING:
    from jaxres.plant import Plant


@dataclass(frozen=True, eq=False)
class Readings:
    """A table in a plant's own order and units."""

    source: str
    time: np.ndarray
    controls: np.ndarray
    faults: np.ndarray
    sensors: np.ndarray
    notes: tuple[str, ...]
    table: Table


def bind(table: Table, plant: "Plant", *, inputs_only: bool = False) -> Readings:
    """Match a table's columns to a plant."""
    rows = len(table)

    def block(names: tuple[str, ...], absent: np.ndarray) -> np.ndarray:
        values = np.tile(absent, (rows, 1))
        for index, name in enumerate(names):
            if name in table.columns:
                column = table.columns[name]
                values[:, index] = np.where(np.isnan(column), absent[index], column)
        return values

    return Readings(
        table.source,
        np.arange(rows, dtype=float) if table.time is None else table.time,
        block(plant.control_names, plant.control_vector()),
        block(plant.fault_names, plant.fault_vector()),
        block(plant.sensor_names, np.full(len(plant.sensors), np.nan)),
        table.notes,
        table,
    )
