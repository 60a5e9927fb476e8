"""From any source to a Table."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxres.files import read_text
from jaxres.tables.table import Table


def read_log(source: Any, *, keep_order: bool = False, **options: Any) -> Table:
    """Read a table."""
    import polars as pl

    if isinstance(source, Mapping):
        name, frame = "the table", pl.DataFrame(dict(source))
    else:
        name = str(source)
        frame = pl.read_csv(read_text(source).encode(), infer_schema=False)
    columns = {c.name: c.cast(pl.Float64, strict=False).to_numpy() for c in frame}
    time = columns.pop("time", None)
    return Table(name, columns, time, np.arange(len(frame)) + 2)
