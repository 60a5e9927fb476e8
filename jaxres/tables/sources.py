"""Opening files, by what they hold and not by their names, and taking in data frames."""

import gzip
import io
import os
import re
import zlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxres import limits
from jaxres.errors import InputError
from jaxres.files import PathLike, read_bytes
from jaxres.tables.delimited import read_delimited, to_utf8
from jaxres.tables.options import Options
from jaxres.tables.table import Cells, Column

if TYPE_CHECKING:
    import polars as pl

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_GARBLED = re.compile("[\x80-\xff]{3,20}|[ÂÃ][\x80-\xbf]")  # another code page read as Western
_IN_MEMORY = "the table"


def open_cells(source: Any, options: Options) -> Cells:
    """The cells of a file, a pandas or polars data frame, or a mapping of columns."""
    if isinstance(source, str | os.PathLike):
        return _open_file(source, options)
    library = type(source).__module__.partition(".")[0]
    if library == "polars" and hasattr(source, "lazy"):
        frame = source.lazy().collect()
        return _from_columns([(column.name, column) for column in frame], _IN_MEMORY, first_row=0)
    if hasattr(source, "reset_index"):
        pairs = list(source.items()) if source.ndim == 2 else [(source.name or "value", source)]
        index = source.index
        if index.nlevels > 1 or index.name is not None or index.dtype.kind in "Mmf":
            levels = [index.get_level_values(level) for level in range(index.nlevels)]
            unnamed = "index" if "time" in dict(pairs) else "time"
            pairs[:0] = [(level.name or unnamed, level.to_series()) for level in levels]
    elif isinstance(source, Mapping):
        pairs = list(source.items())
    else:
        raise InputError(
            "a table is a path, a pandas or polars data frame, or a mapping of columns, "
            f"not {type(source).__name__}"
        )
    columns = [(str(name), _to_column(name, values)) for name, values in pairs]
    return _from_columns(columns, _IN_MEMORY, first_row=0)


def _open_file(path: PathLike, options: Options) -> Cells:
    source = os.fspath(path)
    content = [_unpacked(read_bytes(path), source)]  # handed on with pop, so that it can be freed
    if content[0].startswith(_WORKBOOK_MARKS):
        from jaxres.tables.workbook import read_workbook

        return read_workbook(content.pop(), source, options)
    if content[0].startswith(b"PAR1") and b"\0" in content[0]:
        return _read_parquet(content.pop(), source)
    cells = read_delimited(to_utf8(content.pop(), source, options.encoding), source, options)
    garbled = _GARBLED.search(" ".join(cells.headers))
    if garbled and options.encoding is None:
        cells.notes.append(
            f"{source}: if {garbled[0]!r} in the header is garbled, name the file's code page, "
            "as in --encoding cp1251"
        )
    return cells


def _unpacked(data: bytes, source: str) -> bytes:
    if not data.startswith(b"\x1f\x8b"):
        return data
    unpacked = io.BytesIO()
    try:
        with gzip.open(io.BytesIO(data)) as packed:
            while block := packed.read(2**24):
                unpacked.write(block)
                limits.enforce(unpacked.tell(), limits.UNPACKED_BYTES, "unpacked bytes", source)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{source}: the gzip file is damaged or cut short: {error}") from None
    return unpacked.getvalue()


def _read_parquet(data: bytes, source: str) -> Cells:
    import polars as pl

    try:
        limits.enforce(len(pl.read_parquet_schema(data)), limits.TABLE_COLUMNS, "columns", source)
        frame = pl.read_parquet(data)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise InputError(f"{source}: the Parquet file is damaged or cut short: {error}") from None
    return _from_columns([(column.name, column) for column in frame], source, first_row=1)


def _from_columns(pairs: list[tuple[str, Column]], source: str, *, first_row: int) -> Cells:
    limits.enforce(len(pairs), limits.TABLE_COLUMNS, "columns", source)
    rows = len(pairs[0][1]) if pairs else 0
    for name, column in pairs:
        if len(column) != rows:
            raise InputError(
                f"{source}: {name!r} has {len(column)} values, but {pairs[0][0]!r} has {rows}"
            )
    if not rows:
        raise InputError(f"{source}: there are no rows")
    names, columns = [name for name, _ in pairs], [column for _, column in pairs]
    return Cells(source, names, columns, np.arange(rows) + first_row, "row")


def _to_column(name: object, values: Any) -> Column:
    """Any sequence as floats or a polars Series, without the pyarrow that polars would ask for."""
    if type(values).__module__.startswith("polars"):
        return values
    zone = getattr(getattr(values, "dtype", None), "tz", None)
    if zone is not None:
        return _in_zone(
            getattr(values, "dt", values).tz_convert(None).to_numpy("datetime64[us]"), str(zone)
        )
    try:
        array = np.asarray(values)
    except ValueError:  # ragged
        array = np.empty(())
    if array.ndim != 1:
        raise InputError(f"{_IN_MEMORY}: {name!r} is not a column with one value in each row")
    if array.dtype.kind in "biuf":
        numbers = array.astype(float)
        return np.where(values.mask, np.nan, numbers) if np.ma.is_masked(values) else numbers

    import polars as pl

    if array.dtype.kind in "Mm":
        return pl.Series(array.astype(f"{array.dtype.kind}8[us]"))
    return pl.Series([_spell(cell) for cell in array.tolist()], dtype=pl.String)


def _spell(cell: object) -> str | None:
    if isinstance(cell, bool):
        return str(int(cell))
    if hasattr(cell, "total_seconds"):
        return str(cell.total_seconds())
    return None if cell is None else str(cell)


def _in_zone(instants: np.ndarray, zone: str) -> "pl.Series":
    import polars as pl

    in_utc = pl.Series(instants).dt.replace_time_zone("UTC")
    try:
        return in_utc.dt.convert_time_zone(zone)
    except pl.exceptions.PolarsError:  # a bare offset: the instants are right all the same
        return in_utc
