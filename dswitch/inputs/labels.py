"""One cell of a time column, cut into its day and its time of day, and those of its end if it has one."""

import re
from collections.abc import Mapping
from datetime import timedelta
from typing import NamedTuple

from dswitch.inputs import days

# Only abbreviations with one meaning: CST, IST and BST each have several.
_HOURS_FROM_UTC = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    **{"eet": 2, "eest": 3, "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pdt": -7},
    **{"aest": 10, "aedt": 11, "jst": 9},
}
ABBREVIATIONS = {name: timedelta(hours=hours) for name, hours in _HOURS_FROM_UTC.items()}
_LARGEST_OFFSET = timedelta(hours=14)

_CLOCK = re.compile(
    r"(?:t|,?\s+(?:at\s+)?)(?P<hour>\d\d?)(?=:\d\d|\s*[ap]\.?m)"
    r"(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?)?\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*[(\[]?(?:(?P<zone>[a-z]+)|[a-z]+/[a-z]+)?"
    r"\s*(?:(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?[)\]]?$"
)
COMPACT = re.compile(r"((?:19|2[01])\d\d)(\d\d)(\d\d)(?:[t ]?(\d\d)(\d\d)(\d\d)?)?(?!\d)")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_SPACED_DASH = re.compile(r" (?:[-\u2013\u2014]|to|bis|au) ")
_BARE_DASH = re.compile(r"[-\u2013\u2014]|(?<=[\dz])/(?=\d{4}-)")
_MONTH_TO_MONTH = re.compile(r"([^\W\d]+) ?[-\u2013] ?([^\W\d]+)[ '-]?(\d\d|\d{4})")
# The shapes that long files have, which are cut at one stroke.
_USUAL = re.compile(
    r"([\w./-]{8,11})([ T]\d\d?:[\d:.]+(?:Z|[+-]\d\d:\d\d| [AP]M)?)"
    r"(?: - ([\w./-]{8,11})([ T]\d\d?:[\d:.]+(?:Z|[+-]\d\d:\d\d| [AP]M)?))?"
)

Pieces = tuple[str, str, str, str]
"""The texts of a label's day, time of day, last day and last time of day. Those that it lacks are empty."""


class Clock(NamedTuple):
    """A time of day, and its offset from UTC if it names one."""

    time: timedelta
    offset: timedelta | None = None


def is_date(text: str) -> bool:
    """Whether the text has the shape of a date or a period."""
    pieces = cut(text)
    return pieces is not None and days.fields(pieces[0].lower()) is not None


def cut(text: str) -> Pieces | None:
    """The pieces of a label, or None if it has the shape of no date or period."""
    if usual := _USUAL.fullmatch(text):
        return usual.groups("")  # type: ignore[return-value]
    text = " ".join(text.lower().replace("\u2212", "-").split())
    if pieces := _cut_range(text, _SPACED_DASH):
        return pieces
    if moment := _cut_moment(text):
        return *moment, "", ""
    months = _MONTH_TO_MONTH.fullmatch(text)
    if months and days.MONTHS.get(months[1], 13) < days.MONTHS.get(months[2], 0):
        return f"{months[1]} {months[3]}", "", f"{months[2]} {months[3]}", ""
    return _cut_range(text, _BARE_DASH)


def read_clock(text: str, abbreviations: Mapping[str, timedelta]) -> Clock | None:
    """The time of day in a piece that `cut` gave, or None if there is no such time."""
    clock = _CLOCK.fullmatch(text.lower())
    if clock is None:
        return None
    hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    too_late = hour > 12 if clock["half"] else (hour, minute, second) > (24, 0, 0)
    if too_late or minute > 59 or second >= 60:
        return None
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    time = timedelta(hours=hour, minutes=minute, seconds=second)
    if clock["sign"]:
        offset = timedelta(hours=int(clock["hours"]), minutes=int(clock["minutes"] or 0))
        return Clock(time, offset if clock["sign"] == "+" else -offset) if offset <= _LARGEST_OFFSET else None
    if clock["zone"]:
        return Clock(time, abbreviations[clock["zone"]]) if clock["zone"] in abbreviations else None
    return Clock(time)


def _cut_range(text: str, separator: re.Pattern[str]) -> Pieces | None:
    """The pieces of "from - to". After a time of day, the end may be just another time of day."""
    for dash in separator.finditer(text):
        start, rest = _cut_moment(text[: dash.start()].strip()), text[dash.end() :].strip()
        if start is None:
            continue
        if end := _cut_moment(rest):
            return *start, *end
        if start[1] and _CLOCK.fullmatch(f" {rest}"):
            return *start, "", f" {rest}"
    return None


def _cut_moment(text: str) -> tuple[str, str] | None:
    """The day and the time of day."""
    text = _WEEKDAY.sub("", text)
    if compact := COMPACT.match(text):
        year, month, day, hour, minute, second = compact.groups()
        time = f" {hour}:{minute}:{second or '00'}" if hour else ""
        text = f"{year}-{month}-{day}{time}{text[compact.end() :]}"
    clock = _CLOCK.search(text)
    day, time = (text[: clock.start()], clock[0]) if clock else (text, "")
    return None if days.fields(day) is None else (day, time)
