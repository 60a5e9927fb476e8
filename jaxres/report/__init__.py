"""Plots and the HTML report."""

from pathlib import Path

from jaxres.errors import InputError
from jaxres.files import PathLike

_IMAGE_FORMATS = (".png", ".svg", ".pdf")


def check_image_name(path: PathLike) -> None:
    """Refuse a file name whose suffix names no format that plots are drawn in."""
    if Path(path).suffix.lower() not in _IMAGE_FORMATS:
        raise InputError(f"{path}: a plot's name must end in {', '.join(_IMAGE_FORMATS)}")
