"""Reads and writes the file that maps an FMU or a Modelica model to a Plant."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import tomli_w

from jaxres.errors import InputError
from jaxres.files import read_text
from jaxres.fmi.build import build
from jaxres.fmi.spec import Mapping, Variables
from jaxres.schema import parse

if TYPE_CHECKING:
    from jaxres.fmi.plant import FmuPlant


def load(path: Path, data: dict[str, Any]) -> "FmuPlant":
    """The Plant that a mapping file's content describes."""
    from jaxres.fmi.plant import open_fmu  # exporting needs this module, but not JAX

    mapping = parse(Mapping, data, path)
    if not mapping.sensors:
        raise InputError(f"{path}: sensors: name at least one")
    return open_fmu(fmu_of(mapping, path), mapping, mapping, path)


def fmu_of(mapping: Mapping, path: Path) -> Path:
    """The FMU that the mapping at `path` names, or that is built from its Modelica file."""
    key, name = ("fmu", mapping.fmu) if mapping.fmu else ("modelica", mapping.modelica or "")
    file = _beside(path, name)
    if not file.is_file():
        raise InputError(f"{path}: {key}: there is no file {file}")
    if mapping.fmu:
        return file
    libraries = [_beside(path, library) for library in mapping.libraries]
    return build(read_text(file), file, model=mapping.model, libraries=libraries)


def _beside(path: Path, name: str) -> Path:
    return path.parent / name.replace("\\", "/")  # the file may have been written on Windows


def to_toml(variables: Variables, fmu: str) -> str:
    """The text of a mapping of the FMU with this file name."""
    tables = variables.model_dump(exclude_defaults=True, include=set(Variables.model_fields))
    return tomli_w.dumps({"format": 1, "fmu": fmu, **tables})
