"""What the user has said about how to read a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

from jaxres.errors import InputError

DateOrder = Literal["dmy", "mdy", "ymd"]
DuplicateTimes = Literal["first", "last", "mean", "keep"]
DuplicateColumns = Literal["first", "last"]
DecimalMark = Literal["point", "comma"]


@dataclass(frozen=True)
class Options:
    """The keyword options of `read_log`, which describes them."""

    rename: Mapping[str, str] = field(default_factory=dict)
    time_column: str | None = None
    time_unit: str | None = None
    date_order: DateOrder | None = None
    zone: str | None = None
    duplicate_times: DuplicateTimes | None = None
    duplicate_columns: DuplicateColumns | None = None
    decimal: DecimalMark | None = None
    missing: Sequence[str] = ()
    encoding: str | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        for name, kind in (
            ("date_order", DateOrder),
            ("duplicate_times", DuplicateTimes),
            ("duplicate_columns", DuplicateColumns),
            ("decimal", DecimalMark),
        ):
            value = getattr(self, name)
            if value is not None and value not in get_args(kind):
                raise InputError(f"{name}: {value!r} is not one of {', '.join(get_args(kind))}")
