"""A table of numbers, and where each came from."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta

import numpy as np


@dataclass(frozen=True, eq=False)
class Table:
    """Named float64 columns, in which NaN is a missing value, and their times in seconds."""

    source: str
    columns: dict[str, np.ndarray]
    time: np.ndarray | None
    lines: np.ndarray
    units: dict[str, str] = field(default_factory=dict)
    text: dict[str, np.ndarray] = field(default_factory=dict)
    origin: datetime | None = None
    time_unit: str = ""
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int) -> str:
        return f"{self.source}, line {self.lines[row]}"

    def label(self, seconds: float) -> str:
        if self.origin is None:
            return f"{seconds:.12g}"
        return (self.origin + timedelta(seconds=float(seconds))).isoformat(sep=" ")
