"""Signs that a step curve's dates, though valid, do not mean what they are read to mean."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from dswitch.errors import InputError, SolverWarning
from dswitch.inputs.stamps import DAY, HOUR, NO_TIME, Stamps
from dswitch.inputs.table import folded

_LAST_DAYS = 4  # a month's last business day is among these
_SHORTEST_MONTH = 25  # days from one month's last business day to the next one's
_TRADED_MONTHS = (1, 3, 6, 12)  # the lengths of a month, a quarter, a season and a year
_ENDING = re.compile(r"\b(end|ending|ende|he)\b|hourend")
_FIX = 'If each row ends its period, set stamp = "end". If it starts it, set stamp = "start".'


def check_stamps(source: str, headings: Sequence[str], stamps: Stamps, stamp: str | None) -> None:
    """Times that look like the ends of their periods would be read a whole period late.

    `headings` are the names of the time columns, and `stamp` is what the user said, if anything.
    """
    days, time = np.sort(stamps.day), stamps.time
    monthly = (np.diff(days) >= _SHORTEST_MONTH * DAY).all()
    month_ends = monthly and (_month(days + _LAST_DAYS * DAY) != _month(days)).all()
    if stamp == "end" and month_ends and (time == NO_TIME).all():
        _warn(
            f"{source}: each month ends at 00:00 on its last day, which leaves it a day short. "
            "Write the dates without a time of day, so that they count in full."
        )
    if stamp is not None:
        return
    if len(headings) > 1 and (time >= DAY).any():
        raise InputError(f"{source}: the hours run to 24, so they may be the ends of periods. {_FIX}")
    if month_ends:
        sign = "every date is at the end of a month"
    elif (time == DAY).any() or (stamps.numbered and time.min() == HOUR):
        sign = "the hours are counted from 1 to 24"
    elif any(_ENDING.search(folded(heading)) for heading in headings):
        sign = "the time column's name speaks of an end"
    else:
        return
    _warn(f"{source}: {sign}, but each row is read as the start of its period. {_FIX}")


def odd_months(days: np.ndarray) -> np.ndarray:
    """Among rising dates that all start months, or all end them, the intervals that suggest a lost row.

    Traded periods have a few lengths, and do not shorten further out.
    """
    months = np.diff(_month(days)).astype(int)
    starts = (_month(days - DAY) != _month(days)).all()
    ends = (_month(days + DAY) != _month(days)).all()
    if not (starts or ends):
        return np.zeros(len(months), bool)
    return ~np.isin(months, _TRADED_MONTHS) | (months > np.append(months[1:], months[-1]))


def _month(days: np.ndarray) -> np.ndarray:
    return days.astype("datetime64[M]")


def _warn(message: str) -> None:
    warnings.warn(message, SolverWarning, stacklevel=3)
