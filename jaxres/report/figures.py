"""What every plot shares. No pyplot: it keeps global state and may look for a screen."""

from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib
from matplotlib.figure import Figure

from jaxres.files import PathLike, atomic_path
from jaxres.report import check_image_name


@contextmanager
def drawing(width: float = 9, height: float = 6) -> Iterator[Figure]:
    """A new figure, in inches. Draw and save inside the block, where the style holds."""
    with matplotlib.rc_context(
        {
            "text.parse_math": False,  # a dollar sign in a user's name stays a dollar sign
            "axes.formatter.use_mathtext": False,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.grid": True,
            "grid.alpha": 0.25,
            "legend.frameon": False,
            "savefig.dpi": 120,
        }
    ):
        yield Figure(figsize=(width, height), layout="constrained")


def save(figure: Figure, path: PathLike) -> None:
    """Write a figure atomically, in the format that its suffix names."""
    check_image_name(path)
    with atomic_path(path) as partial:
        figure.savefig(partial)
