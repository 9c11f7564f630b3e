"""Calendar dates, time zones, and their place in model time."""

import calendar
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from dswitch.errors import InputError

YEAR = timedelta(days=365)
DATE_ORDERS = ("dmy", "mdy", "ymd")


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
    """The date one row beyond `last`, in calendar months or days where the rows go by those.

    `before` may also be the later of the two, which gives the date one row earlier.
    """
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
