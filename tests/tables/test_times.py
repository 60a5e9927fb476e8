"""Times, checked against the standard library's calendar and zones."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from jaxres.errors import InputError

START = datetime(2024, 1, 31, 11, 59, 58)
SECONDS = [0, 1, 3, 43203, 3_000_000]
MOMENTS = [START + timedelta(seconds=seconds) for seconds in SECONDS]


def log(times, header="time"):
    return f"{header};a\n" + "".join(f"{time};{row}\n" for row, time in enumerate(times))


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%f", "%Y-%m-%dT%H:%M:%SZ", "%Y/%m/%d %H:%M:%S"),
        *(
            "%d/%m/%Y %H:%M:%S",
            "%m/%d/%Y %I:%M:%S %p",
            "%d.%m.%Y %H:%M:%S,000",
            "%d.%m.%y %H.%M.%S",
        ),
        *("%d-%b-%y %H:%M:%S", "%d %B %Y %H:%M:%S", "%b %d, %Y, %I:%M:%S %p", "%m/%d/%y %H:%M:%S"),
        *("%a %b %d %H:%M:%S %Y", "%a, %d %b %Y %H:%M:%S GMT", "%H:%M:%S %d/%m/%Y"),
        *("%Y%m%dT%H%M%SZ", "%Y%m%d%H%M%S", "%Y-%m-%d %H:%M:%S -0500", "%Y-%m-%d_%H-%M-%S"),
        *("%Y-%m-%d %H:%M:%S Europe/Oslo", "%Y-%m-%d %H:%M:%S UTC+05:30", "%Y年%m月%d日 %H:%M:%S"),
    ],
)
@pytest.mark.parametrize("header", ["Timestamp", "logged"])
def test_spellings(read, spelling, header):
    if header == "logged" and spelling == "%Y%m%d%H%M%S":
        header = "time"  # bare digits are a time only under a time's name
    table = read(log([moment.strftime(spelling) for moment in MOMENTS], header))
    assert table.time.tolist() == SECONDS
    assert table.label(3).startswith("2024-01-31 12:00:01")


def test_date_and_time_apart(read):
    table = read(log([moment.strftime("%d.%m.%Y;%H:%M:%S") for moment in MOMENTS], "Date;Time"))
    assert (table.time.tolist(), table.origin, list(table.columns)) == (SECONDS, START, ["a"])


@pytest.mark.parametrize(
    ("header", "times", "seconds"),
    [
        ("time", [5, 7], [5, 7]),
        ("time", [45000, 45000.1], [45000, 45000.1]),
        ("Time [min]", [1, 2.5], [60, 150]),
        ("time_ms", [100, 300], [0.1, 0.3]),
        ("t (h)", [1, 2], [3600, 7200]),
        ("age [h]", [1, 2], [3600, 7200]),
        ("hours", [1, 2], [3600, 7200]),
        ("time", [1700000000000, 1700000000500], [1700000000, 1700000000.5]),
        ("time", ["23:59:59", "00:00:01.5"], [0, 2.5]),
        ("time", ["0:00:00", "26:00:00"], [0, 93600]),
        ("time", ["59:58.5", "59:59.0"], [0, 0.5]),
        ("date", [45322, 45323.5], [0, 129600]),
        ("date", [20240131, 20240201], [0, 86400]),
        ("date", ["2024-01-31", "2024-02-01"], [0, 86400]),
    ],
)
def test_other_times(read, header, times, seconds):
    assert read(log(times, header)).time.tolist() == seconds


def test_serial_days_are_asked_about(read):
    text = log([45322.5 + second / 86400 for second in range(3)])
    with pytest.raises(InputError, match="--time-unit excel"):
        read(text)
    table = read(text, time_unit="excel")
    assert (table.time.tolist(), table.origin) == ([0, 1, 2], datetime(2024, 1, 31, 12))


def test_day_and_month(read):
    text = log(["01/02/2024 10:00", "01/03/2024 10:00"])
    with pytest.raises(InputError, match=r"line 2.*ambiguous.*--date-order dmy"):
        read(text)
    assert read(text, date_order="dmy").time[1] == 29 * 86400
    assert read(text, date_order="mdy").time[1] == 86400
    one_day = read(log(["01/02/2024 10:00", "01/02/2024 10:01"]))
    assert one_day.time[1] == 60
    assert "--date-order" in one_day.notes[0]
    with pytest.raises(InputError, match="--date-order ymd"):
        read(log(["24-03-01", "24-03-02"]))


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("step", [600, 3600])
def test_the_end_of_summer_time(read, direction, step):
    start, seconds = datetime(2024, 10, 26, 22, tzinfo=UTC), list(range(0, 20000, step))
    moments = [(start + timedelta(seconds=s)).astimezone(ZoneInfo("Europe/Oslo")) for s in seconds]
    rows = moments[::direction]
    assert read(log([moment.isoformat() for moment in rows])).time.tolist() == seconds
    assert read(log([moment.strftime("%F %T %Z") for moment in rows])).time.tolist() == seconds
    local = log([moment.strftime("%F %T") for moment in rows])
    with pytest.raises(InputError, match="--zone"):
        read(local)
    table = read(local, zone="Europe/Oslo")
    assert table.time.tolist() == seconds
    assert table.columns["a"].tolist() == list(range(len(rows)))[::direction]
    assert table.label(seconds[-1]) == moments[-1].isoformat(sep=" ")


@pytest.mark.parametrize(
    ("times", "options", "cause"),
    [
        (["2024-02-28", "2024-02-30"], {}, "line 3.*not a time"),
        (["2024-02-28 10:00", "2024-02-28 25:00"], {}, "line 3.*not a time"),
        (["13/01/2024", "01/13/2024"], {}, "line 3.*not a time"),
        ([0, "x1", 2], {}, "line 3"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], {}, "line 3.*no zone"),
        (["2024-03-31 02:30"], {"zone": "Europe/Oslo"}, "skipped"),
        (["2024-03-31 02:30"], {"zone": "Europe/Olso"}, "did you mean 'Europe/Oslo'"),
        ([0], {"time_column": "tme"}, "did you mean 'time'"),
        ([0, ""], {"keep_order": True}, "line 3: the time is missing"),
    ],
)
def test_refusals(read, times, options, cause):
    with pytest.raises(InputError, match=cause):
        read(log(times), **options)


def test_duplicate_times(read):
    text = "time,a\n1,5\n0,1\n1,7\n"
    with pytest.raises(InputError, match=r"line 4: duplicate time 1.*line 2.*--duplicate-times"):
        read(text)
    for rule, values in {"first": [5], "last": [7], "mean": [6], "keep": [5, 7]}.items():
        assert read(text, duplicate_times=rule).columns["a"].tolist() == [1, *values]
    assert read(text, keep_order=True).time.tolist() == [1, 0, 1]


def test_rows_that_agree_are_merged_and_untimed_ones_left_out(read):
    table = read("time,a,b\n0,1,\n0,1,2\n,8,9\n1,3,4\n")
    assert [values.tolist() for values in table.columns.values()] == [[1, 3], [2, 4]]
    assert "line 4" in table.notes[0]
    assert "line 3" in table.notes[1]
