"""Workbooks, Parquet, data frames, and writing."""

import csv
from datetime import datetime, time, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from numpy.testing import assert_array_equal

from jaxres.errors import InputError
from jaxres.tables import read_log, write_table

START = datetime(2024, 1, 31, 23, 59, 59)
MOMENTS = [START + timedelta(seconds=seconds) for seconds in (0, 0.5, 2)]
VALUES = [1.234, np.nan, 1.23456789012e-11]


def workbook(path, **sheets):
    with xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd hh:mm:ss"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number + 1, 1, row)
    return path


def test_a_workbook(tmp_path):
    rows = zip(MOMENTS, [VALUES[0], "#N/A", VALUES[2]], ["0,5", 1, "x"], strict=True)
    log = [["Rig 2"], [], ["Time", "a\n[bar]", "b"], *rows]
    table = read_log(workbook(tmp_path / "log.xlsx", cover=[["Read me"], ["Thanks"]], log=log))
    assert (table.time.tolist(), table.origin, table.units) == ([0, 0.5, 2], START, {"a": "bar"})
    assert_array_equal(table.columns["a"], VALUES)
    assert "sheet log, row 7, column b" in table.flaws["b"]


def test_dates_beside_times_of_day_in_a_workbook(tmp_path):
    rows = [[START.date(), time(23, 59, 59), 1], [MOMENTS[2].date(), time(0, 0, 1), 2]]
    table = read_log(workbook(tmp_path / "log.xlsx", log=[["Date", "Time", "a"], *rows]))
    assert (table.time.tolist(), table.origin) == ([0, 2], START)


def test_durations_in_a_workbook(tmp_path):
    days = [0, 0.75, 1.5, 70]
    with xlsxwriter.Workbook(tmp_path / "log.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["time", "a"])
        sheet.write_column(1, 0, days, book.add_format({"num_format": "[h]:mm:ss"}))
        sheet.write_column(1, 1, days)
    assert read_log(tmp_path / "log.xlsx").time.tolist() == [day * 86400 for day in days]


def test_several_sheets(tmp_path):
    path = workbook(tmp_path / "log.xlsx", one=[["a"], [1], [2]], two=[["a"], [3], [4]])
    with pytest.raises(InputError, match=r"one, two.*--sheet"):
        read_log(path)
    with pytest.raises(InputError, match="did you mean 'two'"):
        read_log(path, sheet="twoo")
    assert (
        read_log(path, sheet="Two").columns["a"][0] == read_log(path, sheet=2).columns["a"][0] == 3
    )


PANDAS = pd.DataFrame({"time": MOMENTS, "a": VALUES, "who": ["x", None, "z"]})
POLARS = pl.DataFrame({"time": MOMENTS, "a": VALUES, "who": ["x", None, "z"]})
FRAMES = {
    "pandas": PANDAS,
    "index": PANDAS.set_index("time").rename_axis(None),
    "zone": PANDAS.set_index("time").tz_localize("Asia/Tokyo"),
    "nullable": PANDAS.convert_dtypes(),
    "objects": PANDAS.astype(object),
    "durations": PANDAS.assign(time=PANDAS["time"] - START),
    "polars": POLARS.reverse(),
    "lazy": POLARS.lazy().with_columns(pl.col("time").dt.replace_time_zone("Europe/Oslo")),
    "pandas columns": {**PANDAS, "time": pd.DatetimeIndex(MOMENTS, tz="UTC")},
    "lists": POLARS.to_dict(as_series=False),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_frames(kind):
    table = read_log(FRAMES[kind])
    assert table.time.tolist() == [0, 0.5, 2]
    assert_array_equal(table.columns["a"], VALUES)
    assert table.text["who"][2] == "z"


@pytest.mark.parametrize("source", [{"a": [1], "b": [1, 2]}, {"a": [[1]]}, {"a": 1}, {}, [1], None])
def test_what_is_no_table(source):
    with pytest.raises(InputError):
        read_log(source)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".CSV.GZ", ".parquet"])
def test_round_trip(tmp_path, suffix):
    generator = np.random.default_rng(0)
    names = [
        "=1+1",
        "-a",
        "@b" if suffix == ".parquet" else "'@b",
        "c;d,e",
        'say "f"',
        "流量",
        "x[1]",
        "der(x)",
    ]
    columns = {
        name: generator.normal(size=40) * 10.0 ** generator.integers(-30, 30) for name in names
    }
    columns["-a"][3] = np.nan
    words = ["=cmd()", "plain"] * 20
    write_table(tmp_path / f"out{suffix}", {"time": np.arange(40), **columns, "who": words})
    table = read_log(tmp_path / f"out{suffix}")
    assert list(table.columns) == names
    assert_array_equal(list(table.columns.values()), list(columns.values()))
    assert table.text["who"].tolist() == words


def test_written_text_is_no_formula(tmp_path):
    write_table(tmp_path / "out.csv", {"=A1": [np.nan], "b": ["@x"], "c": [-1.5]})
    rows = list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))
    assert rows == [["'=A1", "b", "c"], ["", "'@x", "-1.5"]]


def test_a_format_that_cannot_be_written(tmp_path):
    with pytest.raises(InputError, match=r"\.parquet"):
        write_table(tmp_path / "out.xlsx", {"a": [1]})
    assert not list(tmp_path.iterdir())
