"""Writing tables that are whole, exact and safe to open in a spreadsheet."""

import gzip
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jaxres.errors import InputError
from jaxres.files import PathLike, atomic_path
from jaxres.tables.headers import FORMULA

_NOT_WRITTEN = {
    *(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".json", ".jsonl", ".h5", ".hdf5", ".mat"),
    *(".npy", ".npz", ".feather", ".arrow", ".zip", ".bz2", ".xz", ".zst", ".toml", ".inp"),
}


def check_table_path(path: PathLike) -> None:
    """Refuse a suffix that `write_table` cannot honour. Call it before long work."""
    name = Path(path).name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    if suffix in _NOT_WRITTEN or name.endswith(".parquet.gz"):
        raise InputError(f"{path}: tables are written as .csv, .tsv, .csv.gz or .parquet")


def write_table(path: PathLike, columns: Mapping[str, ArrayLike]) -> None:
    """Write columns of numbers or text atomically, in the format that the suffix names.

    Numbers keep every digit, and NaN is an empty cell. In CSV, text that a spreadsheet would run
    as a formula gets an apostrophe before it, which `read_log` takes off again.
    """
    import polars as pl

    check_table_path(path)
    name = Path(path).name.lower()
    arrays = {title: np.asarray(values) for title, values in columns.items()}
    if len({array.shape for array in arrays.values()}) > 1:
        raise InputError(f"{path}: cannot be written: the columns differ in length")
    frame = pl.DataFrame(
        [
            pl.Series(title, array.tolist() if array.dtype == object else array, nan_to_null=True)
            for title, array in arrays.items()
        ]
    )
    with atomic_path(path) as partial, partial.open("wb") as file:
        if name.endswith((".parquet", ".pq")):
            frame.write_parquet(file)
            return
        frame = pl.DataFrame(
            [
                column.str.replace(f"^({FORMULA})", "'${1}")
                if column.dtype == pl.String
                else column
                for column in frame
            ]
        )
        frame.columns = [re.sub(f"^(?={FORMULA})", "'", title) for title in arrays]
        separator = "\t" if name.removesuffix(".gz").endswith(".tsv") else ","
        if name.endswith(".gz"):
            text = frame.write_csv(separator=separator)
            file.write(gzip.compress(text.encode(), compresslevel=3, mtime=0))
        else:
            frame.write_csv(file, separator=separator)
