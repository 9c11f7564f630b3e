"""Curves in the layouts that exchanges, brokers and libraries write."""

import json
import sys
from datetime import UTC, datetime, time, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import claim

import dswitch
from dswitch.errors import InputError, SolverWarning
from dswitch.problem import curve_keys
from dswitch.problem.curve_keys import read_curve

pytestmark = pytest.mark.filterwarnings("error::dswitch.errors.SolverWarning")

BERLIN, CHICAGO = "Europe/Berlin", "America/Chicago"
NEW_YEAR, SPRING, AUTUMN = datetime(2027, 1, 1), datetime(2027, 3, 28), datetime(2027, 10, 31)
US_SPRING, US_AUTUMN = datetime(2027, 3, 14), datetime(2027, 11, 7)


@pytest.fixture
def read(tmp_path):
    """Reads lines of text, or another entry, and checks that the curve survives a store."""

    def read(lines, hours, start=NEW_YEAR, **keys):
        entry = lines
        if isinstance(lines, list):
            (tmp_path / "c.csv").write_text("\n".join(lines), encoding="utf-8")
            entry = {"file": "c.csv", "time": "t", "column": "price"} | keys
        curve = read_curve("c", entry, tmp_path, start, hours / 8760)
        again = read_curve("c", json.loads(json.dumps(curve.to_table())), tmp_path, start, hours / 8760)
        assert again.to_table() == curve.to_table()
        return curve

    return read


def counted(labels, header="t;price"):
    return [header, *(f"{label};{index}" for index, label in enumerate(labels))]


def assert_counts(curve, hours):
    """Row i, whose value is i, holds from hours[i] to hours[i + 1]."""
    hours = np.asarray(hours, float)
    for inside in (hours[:-1] + 1e-3, hours[1:] - 1e-3):
        np.testing.assert_array_equal(curve(inside / 8760), np.arange(len(hours) - 1))


def local_times(day, zone, minutes, count):
    first = day.replace(tzinfo=ZoneInfo(zone)).astimezone(UTC)
    return [(first + timedelta(minutes=minutes * k)).astimezone(ZoneInfo(zone)) for k in range(count)]


@pytest.mark.parametrize("day", [SPRING, AUTUMN])
@pytest.mark.parametrize("minutes", [60, 15])
@pytest.mark.parametrize("layout", ["nominal", "brackets", "bare", "time only", "header"])
def test_ranges_through_a_clock_change(read, day, minutes, layout):
    moments, step = local_times(day, BERLIN, minutes, 31), timedelta(minutes=minutes)

    def bracketed(moment):
        return f"{moment:%d/%m/%Y %H:%M:%S}" + (f" ({moment:%Z})" if 1 <= moment.hour <= 3 else "")

    labels = [
        {
            "brackets": f"{bracketed(a)} - {bracketed(b)}",
            "bare": f"{a:%Y-%m-%d %H:%M} - {b:%Y-%m-%d %H:%M}",
            "time only": f"{a:%Y-%m-%d %H:%M} - {b:%H:%M}",
        }.get(layout, f"{a:%d.%m.%Y %H:%M} - {a + step:%d.%m.%Y %H:%M}")
        for a, b in pairwise(moments)
    ]
    keys = {"time": "MTU (CET/CEST)"} if layout == "header" else {"timezone": BERLIN}
    lines = counted(labels, f"{keys.get('time', 't')};price")
    if day == SPRING and layout in ("nominal", "header"):
        lines.insert(1 + 120 // minutes, "28.03.2027 02:00 - 28.03.2027 03:00;")
    assert_counts(read(lines, 30 * minutes / 60, day, **keys), np.arange(31) * minutes / 60)


def test_the_end_of_an_hour_shows_the_order_of_day_and_month(read):
    hours = [NEW_YEAR + timedelta(hours=k) for k in range(27)]
    labels = [f"{a:%d/%m/%Y %H:%M} - {a + timedelta(hours=1):%d/%m/%Y %H:%M}" for a in hours]
    assert_counts(read(counted(labels), 27), range(28))


def test_a_range_without_spaces_is_no_offset(read):
    assert_counts(read(counted(f"2027-01-01 0{h}:00-0{h + 1}:00" for h in range(3)), 3), range(4))


def test_a_column_that_says_utc_is_in_utc(read):
    lines = counted(["2026-12-31 23:00", "2027-01-01 00:00", "2027-01-01 01:00"], "MTU (UTC);price")
    assert_counts(read(lines, 3, time="MTU (UTC)", timezone=BERLIN), range(4))


@pytest.mark.parametrize("blank", ["", ".", "n/e", "N/A", "-", "NaN", "#N/A", "k.A."])
def test_a_missing_value_matters_only_within_the_horizon(read, blank):
    values = [blank, 1.125, 2.125, blank, 4.125, blank]
    lines = ["t,price", *(f"2027-01-0{day},{value}" for day, value in enumerate(values, 1))]
    start = datetime(2027, 1, 2)
    assert read(lines, 48, start)(np.array([0, 1, 2]) / 365).tolist() == [1.125, 2.125, 2.125]
    assert read(lines, 24, datetime(2027, 1, 5))(0) == 4.125
    assert read(lines, 24, start, between="linear")(0.5 / 365) == pytest.approx(1.625)
    for hours, keys in ((49, {}), (49, {"uneven": True}), (25, {"between": "linear"})):
        with pytest.raises(InputError, match=r"row 5: .*missing = \"skip\""):
            read(lines, hours, start, **keys)
    assert read(lines, 96, start, missing="skip")(2.5 / 365) == 2.125


@pytest.mark.parametrize(
    ("labels", "days"),
    [
        (["Jan-27", "Feb-27", "Mar-27", "Q2 27", "H2 27", "Cal-28"], [0, 31, 59, 90, 181, 365, 731]),
        (["Q1-27", "Sum-27", "Win-27", "Summer 2028", "Win 28/29"], [0, 90, 273, 456, 639, 821]),
        (["Win-26", "Sum27"], [0, 90, 273]),
        (["Cal-27"], [0, 365]),
        (["2026-W53", "Wk 1 2027", "W02-27"], [0, 3, 10, 17]),
        (["01.01.2027 - 31.01.2027", "01.02.2027 - 31.03.2027"], [0, 31, 90]),
        (["2027-01-01 to 2027-02-01", "2027-02-01 to 2027-04-01"], [0, 31, 90]),
        (["Jan-Mar 27", "Apr-27 - Dec-27", "Jan28-Feb28"], [0, 90, 365, 425]),
        (["2027-01-01", "2027-01-02", "03.01.2027 - 31.01.2027", "Feb-27"], [0, 1, 2, 31, 59]),
    ],
)
def test_a_label_lasts_its_period(read, labels, days):
    assert_counts(read(counted(labels), 24 * days[-1]), 24 * np.array(days))
    with pytest.raises(InputError, match="before the horizon"):
        read(counted(labels), 24 * days[-1] + 24)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["Jan-27", "Feb-27", "Q2 27"], r"gap of 31 day.*'Feb-27'"),
        (["Jan-27", "Mar-27", "May-27"], r"gap of 28 day.*'Jan-27'"),
        (["2027-01-01 - 2027-02-01", "2027-03-01 - 2027-06-01"], "gap of 28 day"),
        (["Q1 27", "Mar-27", "Q2 27"], r"'Mar-27'.*overlaps.*'Q1 27'"),
        (["Jan-27", "Q1 27", "Q2 27"], r"'Q1 27'.*overlaps.*'Jan-27'"),
        (["Win-26", "Dec-26", "Sum-27"], r"'Dec-26'.*overlaps.*'Win-26'"),
        (["Q1 27", "30.06.2027 - 01.04.2027"], "ends no later than it starts"),
        (["Q1 27", "Q2 27", "Summer"], "'Summer' is not a date"),
    ],
)
def test_labels_must_meet(read, labels, message):
    with pytest.raises(InputError, match=message):
        read(counted(labels), 24 * 120, uneven=True)


def test_a_gap_in_labels_beyond_the_horizon_or_under_a_line(read):
    lines = counted(["Jan-27", "Feb-27", "Q2 27"])
    assert_counts(read(lines, 24 * 59), [0, 24 * 31, 24 * 59])
    with pytest.warns(SolverWarning, match="gap of 31 day"):
        assert read(lines, 24 * 90, between="linear")(90 / 365) == 2


def test_plain_dates_that_skip_a_month(read):
    assert (
        read(
            counted(["2027-01-01", "2027-02-01", "2027-03-01", "2027-04-01", "2027-07-01"]), 4400, uneven=True
        )(0.3)
        == 3
    )
    with pytest.warns(SolverWarning, match="a month may be missing after row 3"):
        read(counted(["2027-01-01", "2027-02-01", "2027-04-01", "2027-07-01"]), 4400, uneven=True)


def hourly(day, hours):
    """A day's rows, and the first of the next day."""
    rows = [f"{day:%Y-%m-%d};{hour}" for hour in hours]
    return counted([*rows, f"{day + timedelta(days=1):%Y-%m-%d};{hours[0]}"], "d;h;price")


@pytest.mark.parametrize(
    ("day", "zone", "stamp", "hours"),
    [
        (NEW_YEAR, None, "end", list(range(1, 25))),
        (NEW_YEAR, None, "end", [f"{h:02}:00" for h in range(1, 25)]),
        (NEW_YEAR, None, "end", [f"HE{h:02}" for h in range(1, 25)]),
        (NEW_YEAR, None, None, list(range(24))),
        (NEW_YEAR, None, None, [f"{h:02}\u00a0-\u00a0{(h + 1) % 24:02}" for h in range(24)]),
        (US_SPRING, CHICAGO, "end", [1, 2, *range(4, 25)]),
        (US_SPRING, CHICAGO, "end", [1, *range(3, 25)]),
        (US_AUTUMN, CHICAGO, "end", [f"{h:02}:00" for h in (1, 2, *range(2, 25))]),
        (US_AUTUMN, CHICAGO, "end", [f"{h:02}:00" for h in (1, *range(1, 25))]),
        (US_AUTUMN, CHICAGO, "end", [1, 2, 25, *range(3, 25)]),
        (SPRING, BERLIN, "end", list(range(1, 24))),
        (AUTUMN, BERLIN, "end", list(range(1, 26))),
        (AUTUMN, BERLIN, "end", [1, 2, "3A", "3B", *range(4, 25)]),
        (AUTUMN, BERLIN, None, [f"{h:02} - {h + 1:02}" for h in (0, 1, 2, *range(2, 24))]),
    ],
)
def test_date_and_hour(read, day, zone, stamp, hours):
    keys = {key: value for key, value in {"timezone": zone, "stamp": stamp}.items() if value}
    lines = hourly(day, hours)
    assert_counts(read(lines, len(hours) + 1, day, time=["d", "h"], **keys), range(len(hours) + 2))


@pytest.mark.parametrize(
    ("day", "hours", "keys", "message"),
    [
        (NEW_YEAR, list(range(1, 25)), {}, "hours run to 24.*stamp"),
        (NEW_YEAR, list(range(1, 49)), {"stamp": "end"}, "'26' is not a time of day"),
        (AUTUMN, list(range(1, 26)), {"stamp": "end"}, "25 hours.*timezone"),
        (NEW_YEAR, list(range(1, 26)), {"stamp": "end", "timezone": BERLIN}, "no 25th hour"),
        (SPRING, list(range(1, 25)), {"stamp": "end", "timezone": BERLIN}, "does not exist"),
        (AUTUMN, list(range(1, 25)), {"stamp": "end", "timezone": BERLIN}, "a gap"),
        (NEW_YEAR, list(range(1, 25)), {"stamp": "end", "between": "linear"}, "Remove one"),
    ],
)
def test_hours_that_do_not_fit_their_day(read, day, hours, keys, message):
    with pytest.raises(InputError, match=message):
        read(hourly(day, hours), 24, day, time=["d", "h"], **keys)


def test_stamps_that_end_their_period(read):
    months = counted(["2027-01-31", "2027-02-28", "2027-03-31"])
    assert_counts(read(months, 24 * 90, stamp="end"), 24 * np.array([0, 31, 59, 90]))
    assert_counts(read(counted([f"2027-01-01T0{h}:00+01:00" for h in (1, 2)]), 2, stamp="end"), range(3))
    assert_counts(read(counted([1, 2, 3]), 3 * 8760, None, stamp="end"), 8760 * np.arange(4))
    with pytest.raises(InputError, match="before the horizon"):
        read(months, 24 * 91, stamp="end")
    with pytest.warns(SolverWarning, match="a day short"):
        read(counted(["2027-01-31 00:00", "2027-02-28 00:00"]), 24, stamp="end")


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("t", ["2026-12-31", "2027-01-31", "2027-02-28"]),
        ("t", ["2026-12-31", "2027-01-29", "2027-02-26"]),
        ("t", ["2026-12-31 23:00", "2026-12-31 24:00", "2027-01-01 01:00"]),
        ("Hour Ending", ["2027-01-01 00:00", "2027-01-01 01:00"]),
    ],
)
def test_stamps_that_look_like_ends_are_warned_of(read, header, labels):
    lines = counted(labels, f"{header};price")
    with pytest.warns(SolverWarning, match='stamp = "end"'):
        warned = read(lines, 1, time=header)
    assert read(lines, 1, time=header, stamp="start").to_table() == warned.to_table()


@pytest.mark.parametrize("months", [("01.2027", "02.2027"), ("10.2027", "11.2027"), ("2027.10", "2027.11")])
def test_a_dotted_month_shows_no_decimal_mark(read, months):
    lines = ["t;price", f"{months[0]};3,125", f"{months[1]};2,950"]
    start = NEW_YEAR if months[0] == "01.2027" else datetime(2027, 10, 1)
    with pytest.raises(InputError, match=r"ambiguous.*decimal"):
        read(lines, 24, start)
    assert read(lines, 24, start, decimal=",")(0) == 3.125


@pytest.mark.parametrize(("cells", "time"), [(("10.27", "11.27"), "t"), (("0.00", "1.00"), ["t", "other"])])
def test_nor_does_another_column_of_months_or_hours(read, cells, time):
    lines = ["t;other;price", f"2027-01-01;{cells[0]};3,125", f"2027-01-02;{cells[1]};2,950"]
    with pytest.raises(InputError, match=r"ambiguous.*decimal"):
        read(lines, 24, time=time)


@pytest.mark.parametrize(
    "lines",
    [
        ["t,price,note", "0,980,", "1,1,250,"],
        ["t,price,note", "0,980", "1,1,250"],
        ["t,price,note", "0,1,100,", "1,1,250,"],
        ["t,price,flag", "0,980,", "1,1,250.5"],
        ["t,price,mw,flag", "0,980,5", "1,1,250,5"],
        ["t,price,", "0,40,", "1,1,250"],
        ["t,price,note", "0,40,", "1,40,5,"],
        ["t,volume,price,note", "0,900,40,", "1,1,250,41,"],
    ],
)
def test_a_number_that_a_comma_split(read, lines):
    with pytest.raises(InputError, match=r"looks like one number.*Quote"):
        read(lines, 8760, None)


def test_whole_numbers_side_by_side_are_not_one(read):
    for lines in (["t,price,mw", "0,40,250", "1,41,300"], ["t,price,mw", "0,40.5,250,", "1,41,300,"]):
        assert read(lines, 2 * 8760, None)(1) == 41


def test_a_split_that_cannot_be_ruled_out(read):
    for lines in (["t,price,mw", "0,1,100,", "1,1,250,"], ["t,price,mw", "0,4,", "1,1,250"]):
        with pytest.warns(SolverWarning, match="looks like one number"):
            assert read(lines, 2 * 8760, None)(1) == 1


def test_rows_are_not_dropped_in_silence(read):
    assert read(["n,t,price", "#1,0,5", "#2,1,6"], 8760, None)(1) == 6
    assert read(["tag,t,price", "min,0,5", "max,1,6", "Total,,11"], 8760, None)(1) == 6
    with pytest.warns(SolverWarning, match="row 4: it starts with #"):
        read(["tag,t,price", "a,0,5", "b,1,6", "#c,2,7"], 8760, None)
    with pytest.warns(SolverWarning, match="row 4: 'Max-27' is not a time"):
        read(counted(["Jan-27", "Feb-27", "Max-27"]), 24)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


def test_workbooks(read, tmp_path):
    keys = {"file": "c.xlsx", "time": "t", "column": "price"}
    months = [["Forward curve"], [], ["t", "price"], [datetime(2027, 1, 31), 0], [datetime(2027, 2, 28), 1]]
    hours = [["d", "h", "price"], [NEW_YEAR, time(0), 1.125], [NEW_YEAR, time(1), 2.125]]
    workbook(tmp_path / "c.xlsx", months=months, hours=hours)
    assert_counts(read(keys | {"stamp": "end"}, 24 * 59), [0, 24 * 31, 24 * 59])
    assert read(keys | {"time": ["d", "h"], "decimal": ","}, 2)(1 / 8760) == 2.125

    book = workbook(
        tmp_path / "c.xlsx", gas=[["t", "price"], [NEW_YEAR, 0], ["Q2 27", "=B2+1"]], power=months
    )
    with pytest.raises(InputError, match=r"several sheets.*gas, power"):
        read(keys, 24)
    with pytest.raises(InputError, match="Did you mean 'power'"):
        read(keys | {"sheet": "powr"}, 24)
    with pytest.raises(InputError, match=r"sheet 'gas', row 3.*formula"):
        read(keys | {"sheet": "gas"}, 24 * 100)
    book["gas"]["A2"].number_format = "mmm-yy"
    book.save(tmp_path / "c.xlsx")
    with pytest.raises(InputError, match="gap of 59 day"):
        read(keys | {"sheet": "gas", "uneven": True}, 24 * 80)


def test_a_workbooks_hour_24(read, tmp_path):
    book = workbook(tmp_path / "c.xlsx", s=[["d", "h", "price"], [NEW_YEAR, 0.5, 0], [NEW_YEAR, 1, 1]])
    book["s"]["B2"].number_format = book["s"]["B3"].number_format = "h:mm"
    book.save(tmp_path / "c.xlsx")
    keys = {"file": "c.xlsx", "time": ["d", "h"], "column": "price", "stamp": "end"}
    assert_counts(read(keys, 24), [0, 12, 24])


INDEXES = {
    "hours": (pd.date_range(AUTUMN, periods=5, freq="h"), range(6)),
    "hours in a zone": (pd.date_range(AUTUMN, periods=5, freq="h", tz=BERLIN), range(6)),
    "days in a zone": (pd.date_range(AUTUMN, periods=2, tz=BERLIN), [0, 25, 49]),
    "days in UTC": (pd.date_range(AUTUMN, periods=2, tz="UTC"), [0, 24, 48]),
    "months": (pd.period_range("2027-10", periods=2, freq="M"), [0, 24, 24 * 31]),
    "days as dates": (pd.Index(pd.date_range(AUTUMN, periods=2).date), [0, 24, 48]),
    "labels": (pd.Index(["Q4 27", "Cal-28"]), [0, 24 * 62, 24 * 428]),
    "numbers": (pd.Index([0, 0.125]), [0, 1095, 2190]),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_series_and_parquet(read, tmp_path, kind):
    index, hours = INDEXES[kind]
    series = pd.Series(np.arange(len(index), dtype=float), index, name="price")
    assert_counts(read(series, hours[-1], AUTUMN), hours)
    series.to_frame().to_parquet(tmp_path / "index.parquet")
    series.rename_axis("t").reset_index().to_parquet(tmp_path / "column.parquet")
    for keys in ({"file": "index.parquet"}, {"file": "column.parquet", "time": "t"}):
        assert_counts(read(keys | {"column": "price"}, hours[-1], AUTUMN), hours)


def test_a_series_with_options_in_a_problem():
    series = pd.Series([1.125, 3, np.nan], pd.date_range("2027-01-31", periods=3, freq="ME"))
    keys = {"start": "2027-01-01", "horizon": "59 / 365", "decisions": 1}
    curve = {"f": {"values": series, "stamp": "end"}}
    problem = claim({"x": {"initial": 0, "volatility": 1}}, 0, "365 * f", curve=curve, **keys)
    assert dswitch.solve(problem).initial_value.item() == pytest.approx(31 * 1.125 + 28 * 3)


def test_times_in_utc_do_not_put_the_start_in_utc(read):
    series = pd.Series(range(-1, 4), pd.date_range("2026-12-31 22:00", periods=5, freq="h", tz="UTC"))
    with pytest.raises(InputError, match="start has none"):
        read(series, 2)
    assert_counts(read({"values": series, "timezone": BERLIN}, 4), range(5))


@pytest.mark.parametrize(
    ("start", "module", "extra"),
    [("PK\x03\x04", "openpyxl", "excel"), ("PAR1", "pyarrow.parquet", "parquet")],
)
def test_a_damaged_file_or_a_missing_library(read, monkeypatch, start, module, extra):
    with pytest.raises(InputError, match="damaged"):
        read([start], 1)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"pip install \"dswitch\[{extra}\]\""):
        read([start], 1)


def test_limits(read, tmp_path, monkeypatch):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(201 * 10**6)
    with pytest.raises(InputError, match="limit of 200 MB"):
        read({"file": "big.csv", "time": "t", "column": "price"}, 1)
    monkeypatch.setattr(curve_keys, "LIMIT", curve_keys.LIMIT._replace(rows=3))
    for source in (counted(range(9)), pd.Series(range(9))):
        with pytest.raises(InputError, match="rows are over the limit of 3"):
            read(source, 1, None)
