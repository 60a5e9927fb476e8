"""Opens an FMU's archive and checks it against a mapping. No native code runs here."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

import fmpy
from fmpy.model_description import ModelDescription, ModelVariable

from jaxres import limits
from jaxres.errors import InputError, suggest
from jaxres.fmi.evaluator import Setup
from jaxres.fmi.spec import Running, Variables

_NOT_NUMBERS = ("String", "Binary", "Clock")


@contextmanager
def _opened(fmu: Path) -> Iterator[zipfile.ZipFile]:
    """The archive, once it is known to stay in its folder and within the size limit."""
    try:
        with zipfile.ZipFile(fmu) as archive:
            # zipfile reads no more of a member than its declared size, and makes no links.
            size = sum(member.file_size for member in archive.infolist())
            limits.enforce(size, limits.UNPACKED_BYTES, "unpacked bytes", fmu)
            for member in archive.infolist():
                member.filename = member.filename.replace("\\", "/")
                path = PurePosixPath(member.filename)
                if path.is_absolute() or ".." in path.parts or ":" in member.filename[:2]:
                    raise InputError(f"{fmu}: {member.filename!r} points outside the archive")
            yield archive
    except OSError as error:
        raise InputError(f"{fmu}: cannot be read: {error.strerror or error}") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{fmu}: not an FMU, or a damaged one: {error}") from None


def unpack(fmu: Path, folder: Path) -> ModelDescription:
    """Unpack an FMU into an empty folder, and read its description."""
    with _opened(fmu) as archive:
        if "modelDescription.xml" not in archive.namelist():
            raise InputError(f"{fmu}: not an FMU: it holds no modelDescription.xml")
        archive.extractall(folder, archive.infolist())
    try:
        # FMUs from real tools often stray from the schema in harmless ways.
        description = fmpy.read_model_description(folder, validate=False)
    except Exception as error:  # FMPy raises plain exceptions
        raise InputError(f"{fmu}: modelDescription.xml cannot be read: {error}") from None
    if description.fmiVersion == "1.0":
        raise InputError(f"{fmu}: FMI 1 is not supported: export the model as FMI 2 or 3")
    return description


def variables_by_name(description: ModelDescription) -> dict[str, ModelVariable]:
    """The FMU's variables, under their aliases too."""
    variables = description.modelVariables
    return {
        entry.name: variable for variable in variables for entry in (variable, *variable.aliases)
    }


def set_up(
    description: ModelDescription, folder: Path, variables: Variables, running: Running
) -> Setup:
    """How to run an unpacked FMU as these variables. An error names the mapping's key."""
    known = variables_by_name(description)
    setters: dict[str, str] = {}

    def find(place: str, name: str, *, settable: bool) -> str:
        if name not in known:
            raise InputError(f"{place}: the FMU has no variable {name!r}{suggest(name, known)}")
        variable = known[name]
        if variable.type in _NOT_NUMBERS or variable.dimensions:
            raise InputError(f"{place}: the FMU's {name!r} is not a single number")
        if settable and not _is_settable(variable):
            raise InputError(f"{place}: the FMU's {name!r} is computed, and cannot be set")
        if settable and setters.setdefault(variable.name, place) != place:
            raise InputError(f"{place}: {setters[variable.name]} already sets {name!r}")
        return variable.name

    inputs = {f"controls.{name}": (name, spec) for name, spec in variables.controls.items()}
    faults = {f"faults.{name}": (name, spec) for name, spec in variables.faults.items()}
    entries = [*inputs.items(), *faults.items()]
    co_simulation = _uses_co_simulation(description, running)
    _check_binary(description, folder, co_simulation)
    return Setup(
        folder=str(folder),
        inputs=tuple(
            find(at, spec.variable or name, settable=True) for at, (name, spec) in entries
        ),
        ranges=tuple(spec.range for _, (_, spec) in entries),
        outputs=tuple(
            find(f"sensors.{name}", spec.variable or name, settable=False)
            for name, spec in variables.sensors.items()
        ),
        parameters=tuple(
            (find(f"parameters.{name}", name, settable=True), float(value))
            for name, value in running.parameters.items()
        ),
        co_simulation=co_simulation,
        settling_time=_settling_time(description, running, co_simulation),
        step=running.step,
    )


def _is_settable(variable: ModelVariable) -> bool:
    return variable.causality == "input" or (
        variable.variability != "constant" and variable.initial == "exact"
    )


def _uses_co_simulation(description: ModelDescription, running: Running) -> bool:
    offered = {
        "model-exchange": description.modelExchange,
        "co-simulation": description.coSimulation,
    }
    if not any(offered.values()):
        raise InputError("the FMU offers neither model exchange nor co-simulation")
    if running.interface and not offered[running.interface]:
        raise InputError(f"interface: the FMU does not offer {running.interface}")
    return running.interface == "co-simulation" or description.modelExchange is None


def _check_binary(description: ModelDescription, folder: Path, co_simulation: bool) -> None:
    interface = description.coSimulation if co_simulation else description.modelExchange
    platform = fmpy.platform if description.fmiVersion == "2.0" else fmpy.platform_tuple
    wanted = f"{interface.modelIdentifier}{fmpy.sharedLibraryExtension}"
    if wanted not in {file.name for file in folder.glob(f"binaries/{platform}/*")}:
        others = sorted({path.name for path in folder.glob("binaries/*")} - {platform})
        raise InputError(
            f"the FMU has no binary for this platform (binaries/{platform}/{wanted})"
            + (f", only for {', '.join(others)}" if others else "")
        )


def _settling_time(description: ModelDescription, running: Running, co_simulation: bool) -> float:
    if running.settling_time is not None:
        return running.settling_time
    if co_simulation or description.numberOfContinuousStates:
        raise InputError(
            "settling_time: this FMU runs in time, so its mapping file must say after how many "
            "seconds to read the sensors"
        )
    return 0.0
