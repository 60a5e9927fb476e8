"""Finding the column of times, and turning it into seconds."""

from collections.abc import Callable, Sequence
from datetime import datetime, timedelta, tzinfo
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxres.errors import InputError, suggest
from jaxres.tables.headers import DATE_NAMES, Header, as_time, key, split_header
from jaxres.tables.numbers import is_missing
from jaxres.tables.options import Options
from jaxres.tables.table import Cells, Column
from jaxres.tables.timestamps import Stamps, looks_like_time, read_stamps
from jaxres.tables.units import conversion, parse_unit
from jaxres.tables.zones import (
    DAY,
    EPOCH,
    HOUR,
    SECOND,
    find_zone,
    fixed_zone,
    offsets_in,
    refuse_clock_change,
    require_zone,
)

if TYPE_CHECKING:
    import polars as pl

_SERIAL_1970, _SERIAL_2100 = 25569, 73051  # as spreadsheets count days
_COUNTERS = ("seconds", "minutes", "hours", "days")
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class Times(NamedTuple):
    """Seconds, with NaN where a row has no time."""

    seconds: np.ndarray
    origin: datetime | None = None
    unit: str = ""


def find_time_columns(
    headers: Sequence[Header], columns: Sequence[Column], options: Options, source: str
) -> list[int]:
    """No column, the column of times, or the column of dates and that of times of day."""
    keys = [key(header.name) for header in headers]
    if options.time_column is not None:
        wanted = key(options.time_column), key(split_header(options.time_column).name)
        whole = [key(header.name + header.unit) for header in headers]
        named = [i for i, text in enumerate(whole) if text == wanted[0]]
        named = named or [i for i, text in enumerate(keys) if text == wanted[1]]
        if not named:
            hint = suggest(options.time_column, [header.name for header in headers])
            raise InputError(f"{source}: there is no time column {options.time_column!r}{hint}")
    else:
        named = [i for i, header in enumerate(headers) if as_time(header)]
        named.sort(key=lambda i: (keys[i] != "time", keys[i] == "t"))
    stamped = [i for i, column in enumerate(columns) if _holds_stamps(column)]
    dates = [i for i, text in enumerate(keys) if text in DATE_NAMES]
    if not named:
        named = (
            dates or stamped or [0] * (len(columns) > 1 and _counts_time(headers[0], columns[0]))
        )
    if not named:
        return []
    chosen = _among_twins([i for i in named if headers[i] == headers[named[0]]], columns, options)
    if chosen is None:
        raise InputError(
            f"{source}: several columns are named {headers[named[0]].name!r} and their times "
            "differ; choose with --duplicate-columns first or last, if one suits every reading"
        )
    clocks = [i for i in stamped if _is_time_of_day(columns[i])]
    if chosen in clocks:
        return [*(dates or [i for i in stamped if i not in clocks])[:1], chosen][-2:]
    if clocks and chosen in stamped and _is_date(columns[chosen]):
        return [chosen, clocks[0]]
    return [chosen]


def _counts_time(header: Header, column: Column) -> bool:
    """Whether a column such as `hours` or `age [h]` is in a unit of time and runs one way."""
    if key(header.name) in _COUNTERS:
        return True
    if not isinstance(column, np.ndarray) or conversion(header.unit, "s") is None:
        return False
    steps = np.diff(column[~np.isnan(column)])
    return bool((steps > 0).all() or (steps < 0).all())


def _among_twins(twins: list[int], columns: Sequence[Column], options: Options) -> int | None:
    if options.duplicate_columns or all(
        same_cells(columns[twins[0]], columns[i]) for i in twins[1:]
    ):
        return twins[-1 if options.duplicate_columns == "last" else 0]
    return None


def same_cells(one: Column, other: Column) -> bool:
    """Whether two columns hold the same."""
    if isinstance(one, np.ndarray) or isinstance(other, np.ndarray):
        return type(one) is type(other) and np.array_equal(one, other, equal_nan=True)
    return one.equals(other)


def _first_cells(column: Column) -> list[str]:
    if isinstance(column, np.ndarray):
        return []
    cells = [str(cell) for cell in column.drop_nulls().head(20)]
    return [cell for cell in cells if not is_missing(cell)]


def _holds_stamps(column: Column) -> bool:
    cells = _first_cells(column)
    return 2 * sum(map(looks_like_time, cells)) > len(cells)


def _is_time_of_day(column: Column) -> bool:
    return all(c.partition(":")[0].isdecimal() and len(c) < 22 for c in _first_cells(column)[:1])


def _is_date(column: Column) -> bool:
    return all(":" not in cell or cell.endswith(" 00:00:00") for cell in _first_cells(column))


def read_times(header: Header, columns: Sequence[Column], cells: Cells, options: Options) -> Times:
    """The times in one column, or in a column of dates and one of times of day."""
    unit = (as_time(header) or header).unit
    if key(header.name) in _COUNTERS:
        unit = unit or header.name.lower()
    column = columns[0]
    if isinstance(column, np.ndarray):
        unit = options.time_unit or unit
        if len(columns) == 1 and not _are_dates(column, header, unit, cells):
            return _from_numbers(column, unit, cells, options)
        column = _numbers_as_dates(column, cells)

    import polars as pl

    if column.dtype == pl.Duration:
        return Times(column.dt.total_microseconds().to_numpy() / SECOND, unit="s")
    if len(columns) == 2:
        day = column.cast(pl.String).str.replace(r"[ T]00:00:00[.0]*$", "")
        column = day + " " + pl.Series(columns[1]).cast(pl.String)
    if column.dtype != pl.Datetime:
        column = column.cast(pl.String)
        undigited = column.filter(~column.str.contains(r"\d")).unique()
        words = [word for word in undigited if is_missing(word, options.missing)]
        column = column.set(column.is_in(words), None) if words else column
    rows = column.is_not_null().arg_true().to_numpy()
    seconds = np.full(len(column), np.nan)
    if not len(rows):
        return Times(seconds)

    def place(row: int) -> str:
        return f"{cells.place(rows[row])}, column {header.name}"

    column = column.drop_nulls()
    zone = require_zone(options.zone) if options.zone else None
    if isinstance(column.dtype, pl.Datetime):
        stamps = _from_datetimes(column, column.dtype.time_zone)
    else:
        stamps = read_stamps(column, options.date_order, unit, place)
    if not stamps.dated:
        seconds[rows] = _across_midnights(stamps.clocks[""] - np.nan_to_num(stamps.offsets))
        return Times(seconds)
    named = stamps.zone or ("UTC" if "utc" in key(header.name) else unit)
    zone = (find_zone(named) if named else None) or zone
    seconds[rows], origin = _elapsed(stamps, zone, str(column[0]), place, cells)
    return Times(seconds, origin)


def _from_datetimes(column: "pl.Series", zone: str | None) -> Stamps:
    clock = column.dt.replace_time_zone(None).dt.epoch("us").to_numpy()
    offsets = clock - column.dt.epoch("us").to_numpy() if zone else np.full(len(clock), np.nan)
    return Stamps({"ymd": clock}, offsets.astype(float), zone or "")


def _are_dates(values: np.ndarray, header: Header, unit: str, cells: Cells) -> bool:
    """Whether numbers are a spreadsheet's days, or digits such as 20240131140500."""
    known = values[~np.isnan(values)]
    if unit.lower() == "excel":
        return True
    if parse_unit(unit) or not len(known):
        return False
    low, high = known.min(), known.max()
    says_date = key(header.name).startswith(DATE_NAMES)
    if any(1970e4 * 10**extra < low and high < 2100e4 * 10**extra for extra in (4, 6)):
        return True
    if low > 1970e4 and high < 2100e4:
        return says_date
    if not _SERIAL_1970 < low <= high < _SERIAL_2100:
        return False
    steps = np.diff(np.unique(known))
    # Seconds come in round steps; a second, a minute or an hour is no round part of a day.
    ticks = np.median(steps) * 1e4 if len(steps) else 1.0
    if not says_date and ticks < 420 and (ticks < 0.5 or abs(ticks - round(ticks)) > 0.01):
        raise InputError(
            f"{cells.source}, column {header.name}: times such as {known[0]:.12g} may be a "
            "spreadsheet's dates or seconds; say which with --time-unit excel or --time-unit s"
        )
    return says_date


def _numbers_as_dates(values: np.ndarray, cells: Cells) -> "pl.Series":
    import polars as pl

    numbers = pl.Series(values, nan_to_null=True)
    if (values > 1970e4).any():
        return numbers.cast(pl.Int64, strict=False).cast(pl.String)
    outside = (values < 0) | (values > 10 * _SERIAL_2100)
    if outside.any():
        raise InputError(f"{cells.place(int(outside.argmax()))}: this is not a spreadsheet's date")
    milliseconds = ((numbers - _SERIAL_1970) * 86_400_000).round()
    return milliseconds.cast(pl.Int64).cast(pl.Datetime("ms"))


def _from_numbers(values: np.ndarray, unit: str, cells: Cells, options: Options) -> Times:
    if not unit:
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        for name, scale in (("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
            if 1e9 * scale < low and high < 4e9 * scale:
                cells.notes.append(f"{cells.source}: times are taken as {name} since 1970")
                unit = name
    factors = conversion(unit, "s")
    if factors is None and options.time_unit:
        raise InputError(f"--time-unit: {unit!r} is not one of ns, us, ms, s, min, h, d or excel")
    if factors is None:  # cycles, say: the caller decides whether those will do
        return Times(values, unit=unit)
    factor = factors[0]
    return Times(values * factor if factor >= 1 else values / round(1 / factor), unit=unit)


def _across_midnights(clock: np.ndarray) -> np.ndarray:
    steps = np.diff(clock)
    if clock.max() <= DAY:
        turns = np.where(np.abs(steps) > 18 * HOUR, -np.sign(steps), 0)
        clock = clock + DAY * np.concatenate([[0], np.cumsum(turns)])
    return (clock - clock.min()) / SECOND


def _elapsed(
    stamps: Stamps, zone: tzinfo | None, example: str, place: Callable[[int], str], cells: Cells
) -> tuple[np.ndarray, datetime]:
    """Seconds from the earliest row, if every order of day and month that fits agrees on them."""
    readings = {
        order: _instants(clock, stamps.offsets, zone, place)
        for order, clock in stamps.clocks.items()
    }
    (order, (instants, origin)), *others = readings.items()
    elapsed = instants - instants.min()
    choices = " or ".join(f"--date-order {way} ({_ORDER_WORDS[way]})" for way in readings)
    if any(not np.array_equal(other - other.min(), elapsed) for _, (other, _) in others):
        raise InputError(
            f"{place(0)}: the order of day and month in {example!r} is ambiguous; choose {choices}"
        )
    if any(other != origin for _, (_, other) in others):
        cells.notes.append(
            f"{cells.source}: dates are shown as if {example!r} were {_ORDER_WORDS[order]}; "
            "the results do not depend on it, and --date-order changes it"
        )
    return elapsed / SECOND, origin


def _instants(
    clock: np.ndarray, offsets: np.ndarray, zone: tzinfo | None, place: Callable[[int], str]
) -> tuple[np.ndarray, datetime]:
    """Microseconds since 1970, and the earliest moment."""
    local = np.isnan(offsets)
    if local.all() and zone is None:
        refuse_clock_change(clock, place)
        return clock, EPOCH + timedelta(microseconds=int(clock.min()))
    if local.any():
        if zone is None:
            raise InputError(
                f"{place(int(local.argmax()))}: this time has no zone, though others do; "
                "give its zone, as in --zone UTC"
            )
        rows, offsets = np.flatnonzero(local), offsets.copy()
        offsets[rows] = offsets_in(zone, clock[rows], lambda row: place(rows[row]))
    instants = clock - offsets.astype(np.int64)
    first = instants.argmin()
    origin = EPOCH + timedelta(microseconds=int(clock[first]))
    origin = origin.replace(tzinfo=fixed_zone(offsets[first]))
    return instants, origin.astimezone(zone) if zone else origin
