"""Writing tables."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from jaxres.files import PathLike, atomic_path


def write_table(path: PathLike, columns: Mapping[str, ArrayLike]) -> None:
    """Write named columns."""
    import polars as pl

    frame = pl.DataFrame({name: np.asarray(v) for name, v in columns.items()}, nan_to_null=True)
    with atomic_path(path) as partial:
        frame.write_csv(partial)
