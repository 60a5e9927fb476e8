"""The options that settle how a table is read, for every command that reads one."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Protocol

import typer

from jaxres.errors import InputError
from jaxres.files import PathLike

if TYPE_CHECKING:
    from jaxres.tables import Table


class TableReader(Protocol):
    """`read_log`, with the user's options filled in."""

    def __call__(self, source: PathLike, *, keep_order: bool = False) -> "Table": ...


def _option(name: str, text: str, metavar: str | None = None) -> Any:
    return typer.Option(name, help=text, metavar=metavar, rich_help_panel="Reading tables")


def _reader(
    pairs: Annotated[
        list[str] | None,
        _option("--map", "Read the column TAG as NAME. May be repeated.", "TAG=NAME"),
    ] = None,
    map_file: Annotated[
        Path | None, _option("--map-file", "A file with a TAG=NAME or TAG,NAME on each line.")
    ] = None,
    time_column: Annotated[
        str | None, _option("--time-column", "The column of times.", "NAME")
    ] = None,
    time_unit: Annotated[
        str | None,
        _option("--time-unit", "What numeric times count: ms, s, min, h, d or excel.", "UNIT"),
    ] = None,
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None,
        _option("--date-order", "Whether 01/02/03 starts with the day, month or year."),
    ] = None,
    zone: Annotated[
        str | None,
        _option("--zone", "The zone of timestamps that name none, as Europe/Oslo.", "ZONE"),
    ] = None,
    duplicate_times: Annotated[
        Literal["first", "last", "mean", "keep"] | None,
        _option("--duplicate-times", "What to make of differing rows at one time."),
    ] = None,
    duplicate_columns: Annotated[
        Literal["first", "last"] | None,
        _option("--duplicate-columns", "Which of differing columns with one name to use."),
    ] = None,
    decimal: Annotated[
        Literal["point", "comma"] | None, _option("--decimal", "The decimal mark.")
    ] = None,
    missing: Annotated[
        list[str] | None,
        _option("--missing", "A word or number that means no reading. May be repeated.", "WORD"),
    ] = None,
    hold: Annotated[
        list[str] | None,
        _option("--hold", "Columns logged only on change: repeat the last value.", "GLOB"),
    ] = None,
    encoding: Annotated[
        str | None, _option("--encoding", "The text's encoding, as cp1251.", "NAME")
    ] = None,
    sheet: Annotated[
        str | None, _option("--sheet", "A workbook's sheet, by name or number.", "NAME")
    ] = None,
) -> TableReader:
    from jaxres.tables import read_log
    from jaxres.tables.headers import read_mapping

    rename = read_mapping(map_file) if map_file else {}
    for pair in pairs or ():
        tag, _, name = pair.rpartition("=")
        if not tag.strip() or not name.strip():
            raise InputError(f"--map {pair}: expected TAG=NAME, as in --map FT-101.PV=flow_1")
        rename[tag.strip()] = name.strip()
    return functools.partial(
        read_log,
        rename=rename,
        time_column=time_column,
        time_unit=time_unit,
        date_order=date_order,
        zone=zone,
        duplicate_times=duplicate_times,
        duplicate_columns=duplicate_columns,
        decimal=decimal,
        missing=missing or (),
        hold=hold or (),
        encoding=encoding,
        sheet=sheet,
    )


def table_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the table options, in place of its parameter `read: TableReader`."""
    own = [
        entry for entry in inspect.signature(command).parameters.values() if entry.name != "read"
    ]
    shared = inspect.signature(_reader).parameters
    # The prefix keeps these apart from the command's own parameters.
    added = [
        entry.replace(name=f"table_{name}", kind=entry.KEYWORD_ONLY)
        for name, entry in shared.items()
    ]

    @functools.wraps(command)
    def with_reader(**given: Any) -> None:
        read = _reader(**{name: given.pop(f"table_{name}") for name in shared})
        command(**given, read=read)

    with_reader.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    with_reader.__annotations__ = {entry.name: entry.annotation for entry in [*own, *added]}
    return with_reader
