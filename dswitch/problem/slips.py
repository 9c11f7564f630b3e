"""Slips that would otherwise give a wrong number: a key under the wrong table, and a date for a number."""

import numbers
import re
from collections.abc import Collection, Iterator, Mapping
from datetime import date, datetime
from typing import NoReturn

from dswitch.errors import InputError
from dswitch.inputs.dates import YEAR, parse_start

TOP_LEVEL = ("horizon", "discount", "decisions", "max_switches", "start")

_OWN_TABLE = {
    **dict.fromkeys(("profit", "terminal", "min_stay"), "[regime.NAME]"),
    **dict.fromkeys(("drift", "volatility"), "[state.NAME]"),
}
_MOVE_UP = "TOML puts a key under the last [table] above it, so move it above the file's first table."
_EARLIEST_YEAR = 1900  # a horizon of this many years is a date that was typed as a number

_YEAR, _MONTH, _DAY = r"(?:19[7-9]\d|20(?!00)\d\d)", r"(?:0?[1-9]|1[012])", r"(?:0?[1-9]|[12]\d|3[01])"
_DATE = re.compile(
    rf"(?<![\w.])(?:{_YEAR}([-/.]){_MONTH}\1{_DAY}|{_DAY}([-/.]){_DAY}\2{_YEAR}"
    rf"|{_YEAR}[-/]0[1-9]|0[1-9][-/]{_YEAR})(?![\d.])"
)
# These are plausible arithmetic, except as the whole of a horizon. 1/12/30 is a day, and is left alone.
_SHORT_DATE = re.compile(rf"{_YEAR}[-/]1[012]|1[012][-/]{_YEAR}|(?!1/){_DAY}([-/]){_DAY}\1[2-4]\d")


def check_placement(tables: Mapping[str, object]) -> None:
    """Refuse a top-level key that stands in one of these tables, where it could mean nothing else."""
    for section, table in tables.items():
        if not isinstance(table, Mapping):
            continue
        for name, value in table.items():
            if section in ("parameters", "define"):  # A number there may be meant: see `check_unused`.
                if name == "start" and (isinstance(value, date) or _DATE.match(str(value))):
                    _refuse_misplaced(section, name)
            elif name in TOP_LEVEL and isinstance(value, numbers.Real | str | date):
                _refuse_misplaced(section, name)
            elif section in ("state", "regime", "curve", "stock") and isinstance(value, Mapping):
                misplaced = [key for key in value if key in TOP_LEVEL]
                if misplaced:
                    _refuse_misplaced(f"{section}.{name}", misplaced[0])


def check_unused(unused: Mapping[str, str], given: Collection[str], values: Mapping[str, float]) -> None:
    """Refuse a parameter or a definition that nothing uses, and that is named as a key that is not given.

    `unused` holds the dotted keys by name, `given` the top-level keys, and `values` the constant names.
    """
    for name, key in unused.items():
        meant = name.lower()
        harmless = meant == "start" or (meant == "discount" and values.get(name) == 0)
        if meant in TOP_LEVEL and meant not in given and not harmless:
            raise InputError(
                f"{key}: no expression uses it, and it does not set the problem's {meant} from there. "
                f"{_MOVE_UP} If it is not needed, remove it."
            )


def doubts_about_unused(unused: Mapping[str, str], given: Collection[str]) -> Iterator[str]:
    """Warnings about the other unused names that look as if they set something. `given` has a file's keys."""
    for name, key in unused.items():
        if name in TOP_LEVEL and name in given and name != "start":
            yield (
                f"{key} is not used: the problem's own {name}, at the top of the file, is what counts. "
                f'Remove one, or write {name} = "{name}" at the top.'
            )
        elif name in _OWN_TABLE:
            yield f"{key} is not used. If it is meant as the {name}, move it under {_OWN_TABLE[name]}."
        elif re.match(r"(?i)discount_|interest", name) and "discount" not in given:
            yield f'{key} is not used. To discount at that rate, write discount = "{name}" at the top.'


def check_not_date(source: object, key: str) -> None:
    """Refuse a date, or an expression with one in it: as arithmetic, 2027-12-31 is 1984."""
    found = _DATE.search(source) if isinstance(source, str) else None
    if found or isinstance(source, date):
        arithmetic = " If it is arithmetic, put spaces around its signs." if found else ""
        raise InputError(
            f"{key}: {found[0] if found else source} is a date, where a number is expected. Time is counted "
            f"from start, in years of 365 days, so write a date as (days from start) / 365.{arithmetic}"
        )


def check_horizon_not_date(source: object, start: datetime | None) -> None:
    """Refuse a horizon that is written as a date, and say how to write its length."""
    text = source.strip() if isinstance(source, str) else ""
    dated = isinstance(source, date) or _DATE.fullmatch(text.partition("T")[0].partition(" ")[0])
    if dated or (start is not None and _SHORT_DATE.fullmatch(text)):
        raise InputError(
            f"horizon: {source} is a date, but the horizon is a length of time. {_length(source, start)}"
        )


def check_horizon_in_years(years: float, start: datetime | None) -> None:
    """Refuse a horizon such as 2028 or 8760, which with a `start` would be that many years."""
    if start is not None and years >= _EARLIEST_YEAR:
        raise InputError(
            f"horizon: with a start, time is in years, so this is {years:,.0f} years. {_length(None, start)}"
        )


def _length(end: object, start: datetime | None) -> str:
    """How to write the horizon that ends at a date."""
    try:
        moment = parse_start(end)
    except InputError:
        moment = None
    if start is None or moment is None:
        return 'Give it in years of 365 days from start, as in horizon = "90 / 365".'
    days = (moment.replace(tzinfo=None) - start.replace(tzinfo=None)) / YEAR * 365
    return f'Write horizon = "{days:.10g} / 365", or "{days + 1:.10g} / 365" to include that whole day.'


def _refuse_misplaced(table: str, key: str) -> NoReturn:
    raise InputError(f"{table}.{key}: {key} is a key of the whole problem, not of [{table}]. {_MOVE_UP}")
