"""The periods of a curve, for each of which there is a delta."""

from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from dswitch.errors import InputError
from dswitch.inputs import dates, keys
from dswitch.problem.curves import ROUND_OFF, Curve
from dswitch.problem.model import Problem

_CALENDAR = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}  # weeks start on Monday


class Periods(NamedTuple):
    """A unit is added to `curve`, which is the problem's own with more rows, on a run of its rows."""

    curve: Curve
    rows: list[slice]
    starts: np.ndarray  # in model time
    labels: np.ndarray  # dates if the problem has a `start`, and else times


def periods(problem: Problem, name: str, by: str | None) -> Periods:
    """Those that bear on the horizon. A linear curve's row belongs to the period that its time is in."""
    if not problem.curves:
        raise InputError(f"curve: the problem has no curve, so none is called {name!r}.")
    curve = problem.curves[keys.choice(name, "curve", problem.curves)]
    by = keys.choice("row" if by is None else by, "by", ["row", *_CALENDAR])
    near = ROUND_OFF * problem.horizon
    first = max(int(np.searchsorted(curve.times, near)) - 1, 0)
    if curve.between == "linear":
        last = min(int(np.searchsorted(curve.times, problem.horizon - near)) + 1, len(curve.times))
    else:  # a row that starts at the horizon counts if a gain or a cost there reads it
        late = (*problem.costs.values(), *(regime.terminal for regime in problem.regimes))
        is_read = {c.key for c in late} & set(problem.names.mentioning(name))
        last = int(np.searchsorted(curve.times, problem.horizon + (near if is_read else -near)))
    times = curve.times[first:last]
    if by == "row":
        return Periods(curve, [slice(i, i + 1) for i in range(first, last)], times, _labels(problem, times))
    if problem.start is None:
        raise InputError(f'by = "{by}" needs a calendar. Give the problem a start date, or use by = "row".')
    span = times if curve.between == "linear" else np.array([0, max(problem.horizon - near, times[-1])])
    ends = _clock(
        problem.start, span[[0, -1]] + [0, -1 / dates.YEAR.total_seconds() * (span[-1] > times[-1])]
    )
    labels = pd.period_range(ends[0], ends[1], freq=_CALENDAR[by]).start_time
    zone = problem.start.tzinfo
    starts = np.array(
        [dates.model_time(label.replace(tzinfo=zone), problem.start) for label in labels.to_pydatetime()]
    )
    if curve.between != "linear":
        edges = np.maximum(starts, curve.times[0])
        is_new = np.searchsorted(curve.times, edges - near) == np.searchsorted(curve.times, edges + near)
        finer = np.union1d(curve.times, edges[is_new])
        curve, last = (
            Curve(finer, curve(finer), curve.between),
            int(np.searchsorted(finer, span[-1] + near / 2)),
        )
    cuts = [*np.searchsorted(curve.times, starts - near).tolist(), last]
    kept = [i for i in range(len(starts)) if cuts[i] < cuts[i + 1]]
    return Periods(
        curve,
        [slice(cuts[i], cuts[i + 1]) for i in kept],
        starts[kept],
        labels.values[kept].astype("datetime64[ns]"),
    )


def _labels(problem: Problem, times: np.ndarray) -> np.ndarray:
    """Rows are dated as the result's `date` is: in UTC if the start has a zone, so that none comes twice."""
    if problem.start is None:
        return times
    start = pd.Timestamp(problem.start)
    start = start.tz_convert(None) if start.tzinfo else start
    return np.asarray((start + _elapsed(times)).values, "datetime64[ns]")


def _clock(start: datetime, times: np.ndarray) -> pd.DatetimeIndex:
    """What the start's own clock shows at these model times."""
    return (pd.Timestamp(start) + _elapsed(times)).tz_localize(None)


def _elapsed(times: np.ndarray) -> pd.TimedeltaIndex:
    return pd.to_timedelta(np.rint(times * dates.YEAR.total_seconds()), unit="s")
