"""Which of the given times are the tree's dates."""

import warnings
from typing import NamedTuple

import numpy as np

from dswitch.errors import InputError, SolverWarning
from dswitch.paths.given.path_set import NEAR, PathSet
from dswitch.process.timeline import Timeline


class Dates(NamedTuple):
    """The given times from 0 to the horizon, counted from `first`, and the dates among them."""

    timeline: Timeline
    first: int
    times: np.ndarray
    rows: list[int]  # for each date, the index of its time


def choose_dates(paths: PathSet) -> Dates:
    """The decision dates, or with free switching every time that is given."""
    problem, given = paths.dynamics.problem, paths.times
    timeline = Timeline.even(problem.horizon, problem.decisions) if problem.decisions else _every_time(paths)
    rows = np.array(list(paths.on_dates(timeline).values()))
    times = given[rows[0] : rows[-1] + 1].copy()
    if len(times) < len(given):
        warnings.warn(
            f"{paths.place}: its times run from {given[0]:g} to {given[-1]:g}, and only the {len(times)} "
            f"from 0 to the horizon, {problem.horizon:g}, are used. They must be in the horizon's units.",
            SolverWarning,
            stacklevel=2,
        )
    times[rows - rows[0]] = [timeline.time(k) for k in range(timeline.steps + 1)]
    return Dates(timeline, int(rows[0]), times, (rows - rows[0]).tolist())


def _every_time(paths: PathSet) -> Timeline:
    problem, times = paths.dynamics.problem, paths.times
    horizon = problem.horizon
    near = NEAR * min(np.diff(times).min(initial=horizon), horizon)
    for end, name in ((0.0, "t = 0"), (horizon, f"the horizon, {horizon:g}")):
        if np.abs(times - end).min() > near:
            raise InputError(
                f"{paths.place}: there is no value at {name}. Its times run from {times[0]:g} to "
                f"{times[-1]:g}. Add one."
            )
    inner = times[(times > near) & (times < horizon - near)]
    even = Timeline.even(horizon, len(inner) + 1)
    if np.abs(even.position(inner) - np.arange(1, even.steps)).max(initial=0) <= NEAR:
        return even
    for regime in problem.regimes:
        if 0 < regime.min_stay < horizon:
            raise InputError(
                f"{paths.place}: its times are unequally spaced, and regime.{regime.name}.min_stay is "
                "counted in dates. Give equally spaced times, or set decisions."
            )
    return Timeline((*inner.tolist(), horizon), (1,) * even.steps)
