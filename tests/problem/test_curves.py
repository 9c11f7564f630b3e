import json
from collections.abc import Callable, Iterable
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from dswitch.errors import InputError
from dswitch.inputs.dates import parse_start
from dswitch.problem.curve_keys import read_curve
from dswitch.problem.curves import Curve

CLEAN = "t,price\n0,40.5\n1,-3.25\n2,1250\n"
START = datetime(2027, 1, 13)
DAY, HOUR = 1 / 365, 1 / 8760
BERLIN = ZoneInfo("Europe/Berlin")

Read = Callable[..., Curve]


@pytest.fixture
def read(tmp_path: Path) -> Read:
    """Reads a curve from text or bytes, and checks that whatever is accepted survives a store."""

    def read(content: str | bytes, horizon: float = 3.0, start: datetime | None = None, **keys: Any) -> Curve:
        (tmp_path / "c.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        table = {"file": "c.csv", "time": "t", "column": "price"} | keys
        curve = read_curve("power", table, tmp_path, start, horizon)
        again = read_curve("power", json.loads(json.dumps(curve.to_table())), tmp_path, start, horizon)
        assert again.to_table() == curve.to_table()
        return curve

    return read


def rows(times: Iterable[object]) -> str:
    return "t;price\n" + "".join(f"{time};{index}\n" for index, time in enumerate(times))


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")
        ),
        *(CLEAN.replace(",", delimiter) for delimiter in (";", "\t", "|", "   ", " , ")),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\r\n,,,\r\n"),
        CLEAN.upper(),
        "# " + CLEAN,
        CLEAN.replace("price\n", "price\n,$\n"),
        f"```csv\n{CLEAN}```\n",
        "Price at t\nExported 2027-01-13, 12:00\n\n" + CLEAN + "\nTotal,1287.25\nSource: desk 4\n",
        CLEAN + "\nAvg,42.9\nMittelwert,42.9\nMoyenne,42.9\n",
        "sep=;\nt;price\nh;EUR/MWh\n0;40,5\n1;-3,25\n2;1.250,00\n",
        't,price\n0,"40,5"\n1,"\u22123,25"\n2,"1\u00a0250"\n',
        't,price\n0,$40.50\n1,($3.25)\n2,"$1,250.00"\n',
        "t;price\n0;40,50 €\n1;-3,25 €\n2;1250 €\n".encode("cp1252"),
        'note,price,t\n"two\nlines",1.25e3,2\n,-3.25,1\n# checked\n,+40.5,0',
    ],
)
def test_forms_of_one_file(read: Read, content: str | bytes) -> None:
    assert read(content).to_table() == {"times": [0, 1, 2], "values": [40.5, -3.25, 1250], "between": "step"}


@pytest.mark.parametrize(("name", "page"), [("Börse €", "cp1252"), ("Цена", "cp1251"), ("価格", "cp932")])
def test_code_page_is_the_one_that_spells_the_column(read: Read, name: str, page: str) -> None:
    assert read(CLEAN.replace("price", name).encode(page), column=name)(0) == 40.5


def test_three_decimals_or_thousands(read: Read) -> None:
    content = "t;price\n0;1.250\n1;2.500\n2;3.125\n"
    with pytest.raises(InputError, match=r"row 2: '1.250'.*ambiguous.*decimal"):
        read(content)
    assert read(content, decimal=".")(0) == read(content.replace(";", ","))(0) == 1.25
    assert read(content, decimal=",")(0) == 1250
    assert read("t;price;gas\n0;1.250;2,5\n2;2.500;3\n")(0) == 1250


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y/%m/%d 00:00",
        "%Y%m%d",
        "%Y%m%dT000000Z",
        "%d/%m/%Y",
        "%m/%d/%y 12:00 AM",
        "%d.%m.%Y 00:00 - %d.%m.%Y 23:59",
        "%d-%b-%y",
        "%A, %B %dth, %Y",
        "%Y-%m-%dT00:00:00.000-05:00",
        "%d %b %Y 00:00 CET",
    ],
)
def test_date_spellings(read: Read, form: str) -> None:
    days = [(START + timedelta(days=day)).strftime(form) for day in range(3)]
    np.testing.assert_array_equal(read(rows(days), 3 * DAY, START).times, np.arange(3) / 365)


@pytest.mark.parametrize(
    ("times", "days"),
    [
        (["2027-01", "2027-02", "2027-03"], [0, 31, 59, 90]),
        (["Jan-27", "Feb-27", "Mär-27"], [0, 31, 59, 90]),
        (["01.2027", "02.2027"], [0, 31, 59]),
        (["2026-12-31", "2027-01-31", "2027-02-28"], [-1, 30, 58, 89]),
        (["Q1 2027", "2027Q2", "3Q27"], [0, 90, 181, 273]),
        (["2027", "2028"], [0, 365, 731]),
        (["Cal-27", "Cal-28"], [0, 365, 731]),
    ],
)
def test_last_calendar_period_holds_to_its_end_and_no_further(
    read: Read, times: list[str], days: list[int]
) -> None:
    start = datetime(2027, 1, 1)
    curve = read(rows(times), days[-1] / 365, start, stamp="start")
    np.testing.assert_array_equal(curve.times[: len(times)], np.array(days[:-1]) / 365)
    assert curve(days[-1] / 365) == len(times) - 1
    with pytest.raises(InputError, match="before the horizon"):
        read(rows(times), (days[-1] + 1) / 365, start, stamp="start")


def test_ambiguous_dates_need_an_order(read: Read) -> None:
    content, start = rows(["01/01/2027", "01/02/2027", "01/03/2027"]), datetime(2027, 1, 1)
    with pytest.raises(InputError, match=r"c.csv, row 3.*'01/02/2027' is ambiguous.*date_order"):
        read(content, DAY, start)
    assert read(content, DAY, start, date_order="dmy").times[1] == 31 / 365
    assert read(content, DAY, start, date_order="mdy").times[1] == 1 / 365


@pytest.mark.parametrize("day", [datetime(2027, 3, 28), datetime(2027, 10, 31)])
@pytest.mark.parametrize("minutes", [60, 15])
def test_clock_changes(read: Read, day: datetime, minutes: int) -> None:
    first = day.replace(tzinfo=BERLIN).astimezone(UTC)
    local = [(first + timedelta(minutes=minutes * k)).astimezone(BERLIN) for k in range(24)]
    plain = [f"{moment:%Y-%m-%d %H:%M}" for moment in local]
    expected = np.arange(24) * minutes / 60 * HOUR
    horizon = 24 * expected[1]
    for curve in (
        read(rows(moment.isoformat() for moment in local), horizon, day),
        read(rows(moment.astimezone(UTC) for moment in local), horizon, day, timezone="Europe/Berlin"),
        read(rows(plain), horizon, day, timezone="Europe/Berlin"),
    ):
        np.testing.assert_allclose(curve.times, expected, rtol=1e-14)
        np.testing.assert_array_equal(curve(expected), np.arange(24))
    newest_first = read(rows(plain[::-1]), horizon, day, timezone="Europe/Berlin")
    np.testing.assert_array_equal(newest_first(expected), np.arange(24)[::-1])
    with pytest.raises(InputError, match=r"(gap|repeated).*timezone"):
        read(rows(plain), horizon, day)


def test_a_long_last_day_holds_for_25_hours(read: Read) -> None:
    curve = read(rows(["2027-10-30", "2027-10-31"]), 49 * HOUR, datetime(2027, 10, 30), timezone=BERLIN.key)
    assert curve(48.5 * HOUR) == 1


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (rows([0, 1, 3, 4]), {}, r"c.csv, row 4 \('3'\): a gap after row 3.*uneven = true"),
        (rows([0, 1, *range(3, 12)]), {"between": "linear"}, "row 4.*gap"),
        (rows([0, 1, 1, 2]), {"uneven": True}, "row 4.*repeated from row 3"),
        (rows([1, 2, 3]), {}, "row 2.*starts at t = 1"),
        (rows([0, 1]), {}, "row 3.*ends at t = 2, before the horizon at 3"),
        (CLEAN, {"between": "linear"}, "row 4.*ends at t = 2"),
        (rows([0]), {}, "two rows"),
        (CLEAN.replace("-3.25", ""), {}, "row 3: column 'price' is empty"),
        (CLEAN + ",$40\n", {}, "row 5: column 't' is empty"),
        (CLEAN.replace("-3.25", "nan"), {}, "row 3: 'nan'.*not a number"),
        (CLEAN.replace("1250", "1e999"), {}, "row 4: '1e999'.*not a number"),
        (CLEAN.replace("-3.25", "-3,25"), {}, "row 3: 3 cells, but the header has 2"),
        (CLEAN.replace("-3.25", '"-3,25"'), {}, "row 3.*decimal mark"),
        (CLEAN.replace("-3.25", '"-3.25'), {}, "row 3: a quotation mark"),
        (CLEAN.replace("t,price", "t,price,price"), {}, "2 columns are named 'price'"),
        ("Title\n" + CLEAN, {"column": "prise"}, "row 2: no column 'prise'. Did you mean 'price'"),
        ("0,1\n1,2\n", {}, "no header"),
        ("t,price\n", {}, "no data"),
        ("", {}, "empty"),
        (b"PK\x03\x04", {}, "Save it as CSV"),
        (CLEAN, {"file": "other.csv"}, "other.csv: cannot read"),
        (CLEAN, {"colum": "x"}, "Did you mean 'column'"),
        (CLEAN, {"between": "cubic"}, '"step" or "linear"'),
        (CLEAN, {"time": 1}, "time = 1 is not a name"),
        (CLEAN, {"timezone": "Berlin"}, "not a known time zone"),
        (rows(["2027-01-13", "2027-01-14"]), {}, "row 2.*no start"),
        (rows([46400, 46401]), {"start": START}, "serial dates"),
        (rows(["2027-01-13", "2027-02-30"]), {"start": START}, "row 3: '2027-02-30' is not a date"),
        (rows(["13/01/2027", "01/14/2027"]), {"start": START}, "row 3.*earlier rows"),
        (rows(["Jan-27", "Jan-28"]), {"start": START}, "a day or a year"),
        (rows(["2027-01", "2027-02", "2027-04"]), {"start": START}, "row 4.*gap"),
        (rows(["2027-01-12 23:00Z", "2027-01-13 00:00Z"]), {"start": START}, "start has none"),
        (rows(["2027-01-13 00:00Z", "2027-01-13 01:00"]), {"start": START}, "row 3.*no UTC offset"),
        (rows(["2027-03-28 01:00", "2027-03-28 02:00"]), {"start": START, "timezone": BERLIN.key}, "exist"),
    ],
)
def test_messages(read: Read, content: str | bytes, keys: dict[str, Any], message: str) -> None:
    with pytest.raises(InputError, match=f"^curve.power: .*{message}"):
        read(content, **keys)


def test_uneven_rows_that_are_meant_or_unused(read: Read) -> None:
    assert read(rows([0, 0.25, 0.5, 1, 2, 5]), between="linear")(1.5) == 3.5
    assert read(rows([0, 1, 3, 4]), uneven=True)(2.5) == 1
    assert read(rows([-9, 0, 1, 2, 3, 9]))(2.5) == 3
    assert read(rows([0, 0.3333, 0.6666]), horizon=1)(1) == 2


def test_step_curve_is_right_continuous_despite_round_off() -> None:
    curve = Curve(np.arange(8760) / 8760, np.arange(8760.0), "step")
    t = np.arange(8760) * (1 / 8760)
    assert (t < curve.times).any()
    np.testing.assert_array_equal(curve(t), curve.values)
    np.testing.assert_array_equal(curve(t[1:] - 1e-6 * HOUR), curve.values[:-1])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"times": [0, 1]}, "'values' is missing"),
        ({"times": [0, 1], "values": [1, 2, 3]}, "2 times and 3 values"),
        ({"times": [0, 1], "values": [1, "2"]}, "finite numbers"),
        ({"times": [0, 2, 1], "values": [1, 2, 3]}, "1 follows 2"),
        ({"times": [0, 1], "values": [1, 2]}, "before the horizon"),
        ("c.csv", "must be a table"),
    ],
)
def test_inline_messages(tmp_path: Path, table: Any, message: str) -> None:
    with pytest.raises(InputError, match=message):
        read_curve("power", table, tmp_path, None, 3.0)


def test_start() -> None:
    assert parse_start(date(2027, 1, 13)) == parse_start("2027-01-13") == START
    assert parse_start("2027-01-13T01:00+01:00") == START.replace(tzinfo=UTC)
    for bad in ("13/01/2027", 2027):
        with pytest.raises(InputError, match=r"^start: "):
            parse_start(bad)
