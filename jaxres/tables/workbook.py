"""Spreadsheets. A sheet is spelt out as text, so that it is read with the same care as a CSV."""

import io
import zipfile

import fastexcel
import polars as pl

from jaxres import limits
from jaxres.errors import InputError, suggest
from jaxres.tables.delimited import read_delimited
from jaxres.tables.options import Options
from jaxres.tables.table import Cells, listed


def read_workbook(data: bytes, source: str, options: Options) -> Cells:
    """The cells of the chosen sheet, or of the only one that holds a table."""
    try:
        if data.startswith(b"PK"):
            size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
            limits.enforce(size, limits.UNPACKED_BYTES, "unpacked bytes", source)
        book = fastexcel.read_excel(data)
        if options.sheet is None:
            texts = {name: _spell_out(book, name, visible_only=True) for name in book.sheet_names}
        else:
            name = _chosen(book.sheet_names, str(options.sheet), source)
            texts = {name: _spell_out(book, name, visible_only=False)}
    except (fastexcel.FastExcelError, zipfile.BadZipFile) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{source}: not a workbook that can be read ({cause}); save it as .xlsx or CSV, "
            "with no password"
        ) from None

    tables, failures = {}, []
    for name, text in texts.items():
        where = source if len(book.sheet_names) == 1 else f"{source}, sheet {name}"
        try:
            if text:
                tables[name] = read_delimited(text, where, options, separator="\t", row_noun="row")
        except InputError as error:
            failures.append((name, error))
    # A cover sheet holds words, or few cells. Any other may be the one that the user means.
    serious = [name for name, text in texts.items() if _holds_data(text)]
    if len(serious) > 1:
        raise InputError(
            f"{source}: several sheets hold tables ({listed(serious)}); choose one with --sheet"
        )
    for name in serious or texts:
        if name in tables:
            return tables[name]
    for name, failure in failures:
        if not serious or name in serious:
            raise failure
    raise InputError(f"{source}: the workbook is empty")


def _holds_data(text: bytes) -> bool:
    rows = [line.split(b"\t") for line in text.split(b"\n", 200)[:200]]
    numbers = [[cell[:1].isdigit() or cell[:1] == b"-" for cell in row] for row in rows]
    return sum(sum(row) > 1 or row == [True] for row in numbers) > 1


def _chosen(names: list[str], wanted: str, source: str) -> str:
    numbered = {str(number): name for number, name in enumerate(names, start=1)}
    known = numbered | {name.casefold(): name for name in names}
    if wanted.casefold() not in known:
        hint = suggest(wanted, names) or f"; there are {listed(names)}"
        raise InputError(f"{source}: there is no sheet {wanted!r}{hint}")
    return known[wanted.casefold()]


def _as_durations(cells: pl.Series) -> pl.Series:
    """Times of day and durations come as moments near 1900: spell them as hours, 36:00:00."""
    cells = cells.str.replace(r"^1899-12-3[01] ", "")
    long = cells.str.starts_with("1900-").fill_null(False)
    if not long.any():
        return cells
    days = cells.str.head(10).str.to_date("%Y-%m-%d", strict=False).dt.ordinal_day().cast(pl.Int64)
    days += days > 59  # spreadsheets count a 29th of February in 1900
    hours = days * 24 + cells.str.slice(11, 2).str.to_integer(strict=False)
    return (hours.cast(pl.String) + cells.str.slice(13)).zip_with(long, cells).alias(cells.name)


def _spell_out(book: fastexcel.ExcelReader, name: str, *, visible_only: bool) -> bytes:
    """A sheet as tab-separated text, one line for each row."""
    sheet = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
    if not sheet.width or (visible_only and sheet.visible != "visible"):
        return b""
    # As text, numbers come rounded to nine places, so they are read again as numbers.
    numbers = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="float").to_polars()
    columns = []
    for text, number in zip(sheet.to_polars(), numbers, strict=True):
        rounded = text.cast(pl.Float64, strict=False)
        lost_digits = (rounded != number).fill_null(False)
        cells = number.cast(pl.String).zip_with(lost_digits, text).alias(text.name)
        columns.append(
            _as_durations(cells)
            .str.replace_all(r'[\t\r\n"]', " ")
            .str.replace(r"^(-?\d{1,3}\.\d{3})$", "${1}0")  # here a point is always decimal
        )
    spelt = pl.DataFrame(columns).write_csv(
        include_header=False, separator="\t", quote_style="never"
    )
    return spelt.encode()
