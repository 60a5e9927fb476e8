"""Which column holds each of a plant's names, and its values in the plant's units."""

from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import numpy as np

from jaxres.errors import InputError
from jaxres.tables.headers import key, unit_suffixes
from jaxres.tables.numbers import is_missing, not_a_number, to_number
from jaxres.tables.table import Table
from jaxres.tables.units import conversion, parse_unit

if TYPE_CHECKING:
    from jaxres.plant import Control, Fault, Sensor

Entry: TypeAlias = "Control | Fault | Sensor"

_OPENINGS = ("valve", "leak", "stuck")
_POSITIONS = {"open": 1.0, "opened": 1.0, "closed": 0.0, "shut": 0.0}
_VALVE_POSITIONS = _POSITIONS | {"true": 1.0, "false": 0.0}  # "stuck: false" is no position


class Match(NamedTuple):
    """A column's name in the table, and the unit that its header gave."""

    column: str
    unit: str


def match_columns(table: Table, entries: Mapping[str, Entry]) -> tuple[dict[str, Match], list[str]]:
    """The column of each name that has one, and the columns that match no name."""
    by_key = defaultdict(list)
    for name in entries:
        by_key[key(name)].append(name)
    found = defaultdict(list)
    unmatched = []
    for column in (*table.columns, *table.text):
        unit = table.units.get(column, "")
        names = [column] if column in entries else by_key.get(key(column), [])
        if unit and not names and (names := by_key.get(key(f"{column} {unit}"), [])):
            unit = ""  # the brackets are part of the model's name
        if not names and not unit:
            for stem, suffix in unit_suffixes(column):
                # flow_1_min is a minimum, not minutes: a bare suffix counts only if it fits.
                fits = [n for n in by_key.get(key(stem), []) if _suffix_fits(suffix, entries[n])]
                if fits:
                    names, unit = fits, suffix
                    break
        if len(names) > 1:
            raise InputError(
                f"{table.source}: column {column!r} may be {names[0]!r} or {names[1]!r}; "
                f"say which, as in --map '{column}={names[0]}'"
            )
        if names:
            found[names[0]].append(Match(column, unit))
        else:
            unmatched.append(column)
    return {name: _one_of(rivals, name, table) for name, rivals in found.items()}, unmatched


def _suffix_fits(suffix: str, entry: Entry) -> bool:
    return "/" in suffix or conversion(suffix, getattr(entry, "unit", "1")) is not None


def _one_of(rivals: list[Match], name: str, table: Table) -> Match:
    first, *others = rivals
    for other in others if table.duplicate_columns is None else ():
        values = [table.columns.get(match.column) for match in (first, other)]
        if (
            first.unit != other.unit
            or values[0] is None
            or values[1] is None
            or not np.array_equal(values[0], values[1], equal_nan=True)
        ):
            raise InputError(
                f"{table.source}: duplicate column: {first.column!r} and {other.column!r} both "
                f"mean {name}; choose with --duplicate-columns first or last"
            )
    return rivals[-1 if table.duplicate_columns == "last" else 0]


def values_of(table: Table, match: Match, entry: Entry) -> tuple[np.ndarray, bool]:
    """A column in the model's unit, and whether it has a unit that could not be checked."""
    table.check([match.column])
    if match.column in table.text:
        return _from_words(table, match.column, entry), False
    values = table.columns[match.column]
    wanted = _unit_of(entry, match.unit) if match.unit else ""
    if not wanted:
        return values, conversion(match.unit or "1", "1") != (1, 0)
    factors = (1.0, 0.0) if match.unit == "-" else conversion(match.unit, wanted)
    if factors is None:
        right = f"{entry.name} [{wanted if parse_unit(wanted) else '-'}]"
        raise InputError(
            f"{table.source}, column {match.column}: {_why_not(match.unit, wanted, entry)}; if the "
            f"header is wrong, add --map '{match.column}={right}'"
        )
    factor, shift = factors
    if factors == (1, 0):
        return values, False
    # Dividing by 100 or 3600 gives the very number that a clean file would hold.
    whole = round(1 / factor)
    exact = whole > 1 and abs(whole * factor - 1) < 1e-15
    return (values / whole if exact else values * factor) + shift, False


def _unit_of(entry: Entry, given: str) -> str:
    """The model's unit, as far as it is known. Controls and faults declare none."""
    if hasattr(entry, "unit"):
        return entry.unit
    entry = cast("Control | Fault", entry)
    if entry.kind in _OPENINGS and entry.high <= 1:
        return "-"
    unit = parse_unit(given)
    if unit and unit.dimension == "ratio" and unit.scale != 1:
        if entry.high == 100:
            return "%"
        return "-" if 1 in (entry.high, entry.nominal) else "the model's unit"
    return ""


def _why_not(given: str, wanted: str, entry: Entry) -> str:
    old, new = parse_unit(given), parse_unit(wanted)
    target = "a fraction" if wanted == "-" else wanted
    if old is None:
        return f"the unit {given!r} is unknown, and the model's {entry.name} is in {target}"
    kinds = f" ({old.dimension} and {new.dimension})" if new else ""
    return f"the unit {given!r} cannot be converted to {target}{kinds}"


def _from_words(table: Table, column: str, entry: Entry) -> np.ndarray:
    """A valve logged as OPEN and CLOSED. Any other word is refused."""
    positions = _VALVE_POSITIONS if entry.kind == "valve" else _POSITIONS
    is_opening = entry.kind in _OPENINGS and getattr(entry, "high", None) == 1
    words, first_rows, which = np.unique(table.text[column], return_index=True, return_inverse=True)
    meanings, unread = [], []
    for word, row in zip(words, first_rows, strict=True):
        position = positions.get(word.lower()) if is_opening else None
        meanings.append(np.nan if position is None else position)
        if position is None and not is_missing(word):
            unread.append((to_number(word) is not None, row))
    if unread:
        _, row = min(unread)
        raise InputError(
            not_a_number(f"{table.place(row)}, column {column}", table.text[column][row])
        )
    return np.array(meanings)[which]
