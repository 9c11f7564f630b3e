"""How a problem varies in time: where its coefficients jump, and which numbers of steps suit it."""

import bisect
import itertools
import math
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from dswitch.problem.coefficients import Coefficient
from dswitch.problem.model import Problem
from dswitch.process.shapes import classify
from dswitch.process.turning import Search, TurningPoints, may_turn

_SCAN = 4096  # intervals that are searched for jumps
_MOST_PROBES, _SCATTERED = 32, 12  # times between breaks, and others, at which coefficients are tried
_NEAR = 1e-9  # times closer than this share of the horizon are one time
_QUICK = 16  # a smooth change is quick if it takes less than the horizon over this
_PEAK_IN_SCALES = 4  # about how much wider a peak is than the finest scale at which a cubic misses it
_TO_LAST_BIT, _TO_CLASSIFY = (_SCAN, *[64] * 8), (_SCAN, 128, 128, 128)  # how each search splits the horizon

Pieces = list[tuple[float, float]]


class Clock:
    """What is known of the problem's changes in time.

    Attributes:
        breaks: The rising times, strictly inside the horizon, at which a coefficient jumps or kinks.
        turns: The most times that any coefficient changes between rising and falling.
        quickest: The length of the quickest smooth change, such as a narrow peak; inf if none is quick.
    """

    def __init__(self, problem: Problem) -> None:
        self.horizon = problem.horizon
        self.time_dependent = any("t" in coefficient.uses for coefficient in problem.coefficients)
        self.breaks, self.turns, self.quickest = np.empty(0), 0, math.inf
        if self.time_dependent:
            near = _NEAR * self.horizon
            scan = _scan_values(problem)
            jumps, self.turns = scan.jumps, scan.turns
            exact = np.concatenate([_rough_times(problem), *(c.times for c in problem.curves.values())])
            exact = _distinct(exact, near)
            # Where both searches found a break, the expression's own time is the exact one.
            is_known = np.searchsorted(exact, jumps - near) < np.searchsorted(exact, jumps + near)
            breaks = _distinct(np.concatenate([exact, jumps[~is_known]]), near)
            self.breaks = breaks[(breaks > near) & (breaks < self.horizon - near)]
            self.quickest = min(
                _quickest_change(problem, breaks), _quickest_bend(problem, scan.bends, breaks)
            )
        self._break_list: list[float] = self.breaks.tolist()

    def sides(self, t: float) -> list[float]:
        """t and, at a break or an end of the horizon, the times just before and after it."""
        near = _NEAR * self.horizon
        first, last = np.searchsorted(self.breaks, [t - near, t + near])
        if first == last and near < t < self.horizon - near:
            return [t]
        return [side for side in (t - 4 * near, t + 4 * near) if 0 <= side <= self.horizon] + [t]

    def sample_times(self, count: int) -> np.ndarray:
        """A few of `probes`, with a time in each of the shortest periods between breaks."""
        if not self.time_dependent:
            return np.zeros(1)
        ends = np.concatenate([[0], self.breaks, [self.horizon]])
        shortest = np.argsort(np.diff(ends), kind="stable")[: count // 2]
        return np.concatenate([(ends[shortest] + ends[shortest + 1]) / 2, self.probes()[-(count // 2) :]])

    def pieces(self, t: float, h: float) -> Pieces:
        """The midpoint and the share of each part of [t, t + h] in which no coefficient jumps."""
        if not len(self.breaks):
            return [(t + h / 2, 1.0)]
        near = _NEAR * self.horizon
        first, last = (bisect.bisect_left(self._break_list, end) for end in (t + near, t + h - near))
        ends = [t, *self._break_list[first:last], t + h]
        return [((a + b) / 2, (b - a) / h) for a, b in itertools.pairwise(ends)]

    def probes(self) -> np.ndarray:
        """Times that between them show how the coefficients behave."""
        if not self.time_dependent:
            return np.zeros(1)
        ends = np.concatenate([[0], self.breaks, [self.horizon]])
        between = ((ends[1:] + ends[:-1]) / 2)[:: len(ends) // _MOST_PROBES + 1]
        return np.concatenate([between, self.scattered_times()])

    def scattered_times(self) -> np.ndarray:
        """Times spread over the horizon by the golden ratio, so that they fall in with no period."""
        return np.arange(1, _SCATTERED + 1) * 0.6180339887 % 1 * self.horizon

    def aligned(self, wanted: int, most: int, times: Iterable[float]) -> int:
        """At least `wanted` steps, with as many of `times` on a date as `most` steps allow."""
        unit = 1
        for time in times:
            if 0 < time < self.horizon and abs((count := time / self.horizon * unit) - round(count)) > 1e-6:
                ratio = Fraction(count).limit_denominator(max(most // unit, 1))
                if abs(count - ratio) * ratio.denominator < 1e-6:
                    unit *= ratio.denominator
        return unit * math.ceil(wanted / unit)


def _distinct(times: np.ndarray, near: float) -> np.ndarray:
    times = np.sort(times)
    return times[np.diff(times, prepend=-np.inf) > near]


def _trial_states(problem: Problem) -> list[np.ndarray]:
    """For each state, a column of three values: the initial one, one above and one below."""
    scales, shifts = np.array([[1.0], [1.37], [0.61]]), np.array([[0], [0.1], [0.01]])
    return [np.clip(s.initial * scales + (0 if s.log else shifts), s.low, s.high) for s in problem.states]


def _turning_times(problem: Problem, search: Search, splits: tuple[int, ...]) -> np.ndarray:
    x = [state.initial for state in problem.states]
    edges = np.array([0, problem.horizon])
    return search.run(lambda _, times: problem.scope(times, x), 1, edges, splits).position


def _acting_between_dates(problem: Problem) -> list[Coefficient]:
    """The coefficients whose values matter at any time, and not only on decision dates."""
    own = [c for regime in problem.regimes for c in (regime.profit, *regime.drift, *regime.volatility)]
    return list(dict.fromkeys(own if problem.decisions else [*own, *problem.costs.values()]))


def _expressions_in_time(problem: Problem) -> list[Coefficient]:
    return [c for c in _acting_between_dates(problem) if not c.opaque and may_turn(c, problem.names, "t")]


def _rough_times(problem: Problem) -> np.ndarray:
    """Where an expression takes another branch, however short the window and whatever the state."""
    if not (expressions := _expressions_in_time(problem)):
        return np.empty(0)
    return _turning_times(problem, Search(expressions, alone="t", smooth=False), _TO_LAST_BIT)


def _quickest_change(problem: Problem, breaks: np.ndarray) -> float:
    """The length of the quickest smooth peak or step of an expression that the scan could step over."""
    quickest, x = math.inf, _trial_states(problem)
    for expression in _expressions_in_time(problem):
        times = _turning_times(problem, Search([expression], alone="t"), _TO_CLASSIFY)
        if not 0 < len(times) <= _SCAN:
            continue

        def values_on(line: np.ndarray, t: np.ndarray, expression: Coefficient = expression) -> np.ndarray:
            return problem.scope(t, [column[line[:, 0]] for column in x])[expression]

        found = TurningPoints(np.repeat(np.arange(3), len(times)), np.tile(times, 3))
        scales = classify(values_on, found, problem.horizon / _QUICK).scales
        # A break that is close by makes any place look quick.
        reach = 2 * np.where(np.isfinite(scales), scales, 0)
        first, last = (np.searchsorted(breaks, found.position + side * reach) for side in (-1, 1))
        quickest = min(quickest, _PEAK_IN_SCALES * float(scales[first == last].min(initial=math.inf)))
    return quickest


def _quickest_bend(problem: Problem, bends: np.ndarray, breaks: np.ndarray) -> float:
    """The same from the values alone, which also shows callables, and a quick decay from time 0."""
    cell = problem.horizon / _SCAN
    centres = cell * np.arange(1, _SCAN)
    is_smooth = np.searchsorted(breaks, centres - 1.01 * cell) == np.searchsorted(
        breaks, centres + 1.01 * cell
    )
    length = cell / math.sqrt(bends[is_smooth].max(initial=1e-300))
    return length if length < problem.horizon / _QUICK else math.inf


class _Scan(NamedTuple):
    jumps: np.ndarray  # their times
    turns: int  # the most changes of direction of any coefficient
    bends: (
        np.ndarray
    )  # at each inner time, the largest second difference as a share of its coefficient's range


def _scan_values(problem: Problem) -> _Scan:
    """What the coefficients' values show, at evenly spaced times and a few states."""
    x = _trial_states(problem)
    grid = np.linspace(0, problem.horizon, _SCAN + 1)
    found, turns, bends = [np.empty(0)], 0, np.full(_SCAN - 1, 1e-300)
    for coefficient in (c for c in _acting_between_dates(problem) if "t" in c.uses):

        def at(times: np.ndarray, coefficient: object = coefficient) -> np.ndarray:
            values = np.broadcast_to(problem.scope(times, x)[coefficient], (3, len(times)))
            return np.nan_to_num(values, posinf=1e100, neginf=-1e100)

        values = at(grid)
        change = np.diff(values)
        ranges = np.ptp(values, axis=1, keepdims=True) + 1e-6 * np.abs(values).max() + 1e-300
        bends = np.maximum(bends, (np.abs(np.diff(change)) / ranges).max(axis=0))
        signs = [np.sign(row[np.abs(row) > 1e-9 * np.abs(row).max()]) for row in change]
        turns = max(turns, *(int(np.count_nonzero(np.diff(row))) for row in signs))
        # A jump makes one difference stand out from both of its neighbours.
        odd = np.abs(np.diff(np.pad(change, ((0, 0), (1, 1)), mode="reflect"), 2))
        spread = np.pad(odd, ((0, 0), (2, 2)), mode="reflect")
        stands = odd > 8 * np.minimum(spread[:, :-4], spread[:, 4:]) + 1e-9 * np.abs(values[:, 1:])
        cells = np.flatnonzero(stands.any(axis=0))
        if not cells.size:
            continue
        early, late, before, after = grid[cells], grid[cells + 1], values[:, cells], values[:, cells + 1]
        for _ in range(32):
            middle = (early + late) / 2
            inside = at(middle)
            left = np.abs(inside - before).sum(axis=0) > np.abs(after - inside).sum(axis=0)
            early, before = np.where(left, early, middle), np.where(left, before, inside)
            late, after = np.where(left, middle, late), np.where(left, inside, after)
        size = np.abs(after - before).sum(axis=0)
        found.append(
            late[size > 1e-4 * np.abs(change[:, cells]).sum(axis=0) + 1e-12 * np.abs(after).sum(axis=0)]
        )
    return _Scan(np.concatenate(found), turns, bends)
