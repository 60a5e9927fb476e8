"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from jaxres.report import check_image_name


def _checked_plot(path: Path | None) -> Path | None:
    if path is not None:
        check_image_name(path)  # before the work, not after it
    return path


Model = Annotated[
    str,
    typer.Argument(
        metavar="MODEL",
        help="'fuel', a network .toml, an EPANET .inp, a .toml that maps an FMU, or a surrogate.",
    ),
]
SnapshotTime = Annotated[
    float | None, typer.Option("--time", help="The snapshot of an EPANET model, in seconds.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON Lines alone on standard output.")]
Plot = Annotated[
    Path | None,
    typer.Option("--plot", callback=_checked_plot, help="Draw to this .png, .svg or .pdf file."),
]
Seed = Annotated[int, typer.Option("--seed", min=0, help="The seed of all random choices.")]
