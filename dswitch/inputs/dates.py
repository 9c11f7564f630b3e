"""Calendar dates as people and exchanges write them, and their place in model time."""

import calendar
import re
from collections.abc import Callable, Hashable, Sequence
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from dswitch.errors import InputError

YEAR = timedelta(days=365)
DATE_ORDERS = ("dmy", "mdy", "ymd")

_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
)
_MONTHS = {"mrz": 3} | {
    name[:length]: number
    for names in _MONTH_NAMES
    for number, name in enumerate(names.split(), 1)
    for length in (3, 4, None)
    if name[:length] != "jui"
}
# Only abbreviations with one meaning: CST, IST and BST each have several.
_OFFSETS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_OFFSETS |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pdt": -7, "aest": 10, "aedt": 11, "jst": 9}
_CLOCK = re.compile(
    r"(?:t|,?\s+(?:at\s+)?)(?P<hour>\d\d?)(?=:\d\d|\s*[ap]\.?m)"
    r"(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?)?\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*\(?(?P<zone>[a-z]+)?\s*(?:(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?\)?$"
)
_COMPACT = re.compile(r"((?:19|2[01])\d\d)(\d\d)(\d\d)(?:[t ]?(\d\d)(\d\d)(\d\d)?)?(?!\d)")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_PERIOD_END = re.compile(r"(?<=:\d\d)(\s+[-\u2013]\s+.*\d:\d\d.*)$")

Locate = Callable[[int], str]
"""From the index of a cell to its file and row, for messages."""


class _Day(NamedTuple):
    """A date's fields. `order` is None where the text leaves it open."""

    fields: tuple[str, ...]
    order: str | None


def parse_start(value: object) -> datetime:
    """The problem's `start`: the calendar date, or the date and time, of t = 0."""
    if isinstance(value, datetime):
        return value
    if isinstance(value, date):
        return datetime(value.year, value.month, value.day)
    if isinstance(value, str):
        try:
            return datetime.fromisoformat(value.strip().upper())
        except ValueError:
            pass
    raise InputError(
        f"start: {value!r} is not a date. Write year-month-day, as in start = 2027-01-31 "
        "or start = 2027-01-31T06:00:00+01:00."
    )


def parse_zone(name: str) -> tzinfo:
    """A time zone from its IANA name, or from a fixed offset such as +01:00."""
    try:
        if name.startswith(("+", "-")):
            return timezone(datetime.strptime(name, "%z").utcoffset() or timedelta())
        return UTC if name.upper() == "UTC" else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"timezone = {name!r} is not a known time zone. "
            'Write a name such as "Europe/Berlin" or "UTC", or an offset such as "+01:00".'
        ) from None


def model_time(moment: datetime, origin: datetime) -> float:
    """Elapsed years of 365 days. Python's own subtraction ignores clock changes within a zone."""
    if moment.tzinfo is not None:
        moment, origin = moment.astimezone(UTC), origin.astimezone(UTC)
    return (moment - origin) / YEAR


def next_row(before: datetime, last: datetime) -> datetime:
    """The date one row after `last`, in calendar months or days where the rows go by those."""
    elapsed = model_time(last, before) * YEAR
    days = elapsed / timedelta(days=1)
    months = round(days * 12 / 365)
    month_ends = all((moment + timedelta(days=1)).day == 1 for moment in (before, last))
    if months and (month_ends or before.day == last.day):
        year, month = divmod(12 * last.year + last.month - 1 + months, 12)
        length = calendar.monthrange(year, month + 1)[1]
        return last.replace(year, month + 1, length if month_ends else min(last.day, length))
    if round(days) and before.time() == last.time():
        return last + timedelta(days=round(days))
    return last + elapsed if last.tzinfo is None else (last.astimezone(UTC) + elapsed).astimezone(last.tzinfo)


def is_compact_date(text: str) -> bool:
    """Whether a number is a year, or a date without separators such as 20270131."""
    return bool(_COMPACT.fullmatch(text) or re.fullmatch(r"(19|2[01])\d\d(0[1-9]|1[0-2])?", text))


def is_date(text: str) -> bool:
    """Whether the text has the shape of a date."""
    return _split(text) is not None


def parse_dates(cells: Sequence[str], near: int, order: str | None, locate: Locate) -> list[datetime]:
    """A column of dates, all in one order of day and month. Two-digit years lie nearest to `near`."""
    first = {text: index for index, text in reversed(list(enumerate(cells)))}
    readings: dict[str, dict[str, datetime]] = {name: {} for name in ([order] if order else ["dmy", "mdy"])}
    for text in dict.fromkeys(cells):
        parts = _split(text)
        found = {name: _build(*parts, name, near) for name in readings} if parts else {}
        readings = {name: readings[name] for name, moment in found.items() if moment is not None}
        if not readings:
            rule = f' with date_order = "{order}"' if order else ""
            if parts and not order and any(_build(*parts, name, near) for name in ("dmy", "mdy")):
                rule = " in the order of day and month that earlier rows use"
            raise InputError(
                f"{locate(first[text])}: '{text}' is not a date{rule}. "
                "Correct it; 2027-01-31 and 2027-01-31 06:00+01:00 are always understood."
            )
        for name, moment in found.items():
            if moment is not None:
                readings[name][text] = moment
    chosen, *others = readings.values()
    for text, moment in chosen.items():
        if others and others[0][text] != moment:
            raise InputError(
                f"{locate(first[text])}: the date '{text}' is ambiguous: {moment:%d %B %Y} or "
                f'{others[0][text]:%d %B %Y}. Set date_order = "dmy" or "mdy", or write year-month-day.'
            )
    one_month = len(chosen) > 1 and len({moment.month for moment in chosen.values()}) == 1
    if one_month and all(re.fullmatch(r"(?!(?i:cal|q))[^\W\d]+\W*\d\d", text) for text in chosen):
        raise InputError(
            f"{locate(0)}: '{cells[0]}' is ambiguous: its number may be a day or a year. "
            "Write the dates with four-digit years."
        )
    return [chosen[text] for text in cells]


def place(
    moments: Sequence[datetime],
    start: datetime,
    zone: tzinfo | None,
    series: Sequence[Hashable] | None,
    locate: Locate,
) -> tuple[list[datetime], datetime]:
    """The dates and the start on one time line: all with a time zone, or all without.

    The hour that a zone's clocks repeat is summer time when a series first shows it, then winter time.
    """
    marked = [moment.tzinfo is not None for moment in moments]
    if zone is None and any(marked):
        if not all(marked):
            raise InputError(
                f"{locate(marked.index(False))}: this time has no UTC offset, but others have. "
                "Give every row an offset, or set timezone."
            )
        if start.tzinfo is None:
            earliest = min(moments)
            if earliest.replace(tzinfo=None) != start:
                raise InputError(
                    f"{locate(moments.index(earliest))}: the times have a UTC offset, but start has none. "
                    f"Give it one, as in start = {start.replace(tzinfo=earliest.tzinfo).isoformat()}, "
                    "or set timezone."
                )
            start = earliest
        return list(moments), start
    zone = zone or start.tzinfo
    if zone is None:
        return list(moments), start
    placed = list(moments)
    seen: set[tuple[Hashable, datetime]] = set()
    newest_first = moments[0].replace(tzinfo=None) > moments[-1].replace(tzinfo=None)
    for index in range(len(moments))[:: -1 if newest_first else 1]:
        moment = moments[index]
        if marked[index]:
            placed[index] = moment.astimezone(zone)
            continue
        early, late = (moment.replace(tzinfo=zone, fold=fold) for fold in (0, 1))
        shift = model_time(late, early)
        # Some zones skip midnight, and a plain date still means the start of that day.
        if shift < 0 and (moment.hour or moment.minute):
            raise InputError(
                f"{locate(index)}: {moment:%Y-%m-%d %H:%M} does not exist in {zone}, where the clocks "
                "went forward. Remove the row, or set timezone to the file's own, such as a fixed offset."
            )
        key = (None if series is None else series[index], moment)
        placed[index] = late if key in seen else early
        if shift > 0:
            seen.add(key)
    return placed, start if start.tzinfo else start.replace(tzinfo=zone)


def _split(text: str) -> tuple[_Day, timedelta, tzinfo | None] | None:
    """The day, the time of day and the offset; of a period "from - to", those of its start."""
    text = _WEEKDAY.sub("", " ".join(text.lower().replace("\u2212", "-").split()))
    text = _PERIOD_END.sub("", text)
    if compact := _COMPACT.match(text):
        year, month, day, hour, minute, second = compact.groups()
        time = f" {hour}:{minute}:{second or '00'}" if hour else ""
        text = f"{year}-{month}-{day}{time}{text[compact.end() :]}"
    clock = _CLOCK.search(text)
    fields = _day(text[: clock.start()] if clock else text)
    if fields is None or clock is None:
        return fields and (fields, timedelta(), None)
    hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    if minute > 59 or second >= 60 or (hour > 12 if clock["half"] else (hour, minute, second) > (24, 0, 0)):
        return None
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    zone = None
    if clock["sign"]:
        offset = timedelta(hours=int(clock["hours"]), minutes=int(clock["minutes"] or 0))
        if offset > timedelta(hours=14):
            return None
        zone = timezone(offset if clock["sign"] == "+" else -offset)
    elif clock["zone"]:
        if clock["zone"] not in _OFFSETS:
            return None
        zone = timezone(timedelta(hours=_OFFSETS[clock["zone"]]))
    return fields, timedelta(hours=hour, minutes=minute, seconds=second), zone


def _day(text: str) -> _Day | None:
    """The fields of a day; of a month, quarter or year, those of its first day."""
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|[年月日]", " ", text)
    if not re.fullmatch(r"[^\W_][\w\s/.,'\u2013-]*", text):
        return None
    numbers, words = re.findall(r"[0-9]+", text), re.findall(r"[^\W\d_]+", text)
    if not 1 <= len(numbers) <= 3 or len(words) > 1 or any(len(number) > 6 for number in numbers):
        return None
    word = words[0] if words else ""
    if len(numbers) == 1 and not word and is_compact_date(text):
        return _Day((text[:4], text[4:] or "1", "1"), "ymd")
    if len(numbers) == 1 and (word == "cal" or word in _MONTHS):
        return _Day((numbers[0], str(_MONTHS.get(word, 1)), "1"), "ymd")
    if len(numbers) == 2 and word == "q":
        quarter, year = sorted(numbers, key=len)
        return _Day((year, str(3 * int(quarter) - 2), "1"), "ymd")
    if len(numbers) == 2 and word in _MONTHS:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return _Day((year, str(_MONTHS[word]), day), "ymd")
    if len(numbers) == 2 and word in ("", "m") and 4 in map(len, numbers):
        month, year = sorted(numbers, key=len)
        return _Day((year, month, "1"), "ymd")
    if len(numbers) == 3 and not word:
        return _Day(tuple(numbers), "ymd" if len(numbers[0]) == 4 else None)
    return None


def _build(day: _Day, time: timedelta, zone: tzinfo | None, order: str, near: int) -> datetime | None:
    """The moment that the parts name in this order, if there is one."""
    field = dict(zip(day.order or order, day.fields, strict=True))
    year = int(field["y"])
    if len(field["y"]) == 2:
        year = near + (year - near + 50) % 100 - 50
    if not 1000 <= year < 3000:
        return None
    try:
        return datetime(year, int(field["m"]), int(field["d"]), tzinfo=zone) + time
    except ValueError:
        return None
