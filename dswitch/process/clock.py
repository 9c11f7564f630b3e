"""How a problem varies in time: where its coefficients jump, and which numbers of steps suit it."""

import itertools
import math
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from dswitch.problem.model import Problem

_SCAN = 4096  # intervals that are searched for jumps
_NEAR = 1e-9  # times closer than this share of the horizon are one time

Pieces = list[tuple[float, float]]


class Clock:
    def __init__(self, problem: Problem) -> None:
        self.horizon = problem.horizon
        self.timed = any("t" in coefficient.uses for coefficient in problem.coefficients)
        self.breaks, self.turns = np.empty(0), 0
        if self.timed:
            jumps, self.turns = _scan(problem)
            breaks = np.sort(np.concatenate([jumps, *(curve.times for curve in problem.curves.values())]))
            near = _NEAR * self.horizon
            breaks = breaks[(breaks > near) & (breaks < self.horizon - near)]
            self.breaks = breaks[np.diff(breaks, prepend=0) > near]

    def pieces(self, t: float, h: float) -> Pieces:
        """The midpoint and the share of each part of [t, t + h] in which no coefficient jumps."""
        if not len(self.breaks):
            return [(t + h / 2, 1.0)]
        near = _NEAR * self.horizon
        first, last = np.searchsorted(self.breaks, [t + near, t + h - near])
        ends = [t, *self.breaks[first:last].tolist(), t + h]
        return [((a + b) / 2, (b - a) / h) for a, b in itertools.pairwise(ends)]

    def probes(self) -> np.ndarray:
        """Times that between them show how the coefficients behave."""
        if not self.timed:
            return np.zeros(1)
        ends = np.concatenate([[0], self.breaks, [self.horizon]])
        between = ((ends[1:] + ends[:-1]) / 2)[:: len(ends) // 32 + 1]
        return np.concatenate([between, np.arange(1, 13) * 0.6180339887 % 1 * self.horizon])

    def aligned(self, wanted: int, most: int, times: Iterable[float]) -> int:
        """At least `wanted` steps, with as many of `times` on a date as `most` steps allow."""
        unit = 1
        for time in times:
            if 0 < time < self.horizon and abs((count := time / self.horizon * unit) - round(count)) > 1e-6:
                ratio = Fraction(count).limit_denominator(max(most // unit, 1))
                if abs(count - ratio) * ratio.denominator < 1e-6:
                    unit *= ratio.denominator
        return unit * math.ceil(wanted / unit)


def _scan(problem: Problem) -> tuple[np.ndarray, int]:
    """The times of jumps that no curve announces, and the most turning points of any coefficient."""
    x = [np.clip(s.initial * np.array([[1.0], [1.37], [0.61]]) + (not s.log) * np.array([[0], [0.1], [0.01]]),
                 s.low, s.high) for s in problem.states]  # fmt: skip
    grid = np.linspace(0, problem.horizon, _SCAN + 1)
    found, turns = [np.empty(0)], 0
    for coefficient in (c for c in problem.coefficients if "t" in c.uses):

        def at(times: np.ndarray, coefficient: object = coefficient) -> np.ndarray:
            values = np.broadcast_to(problem.scope(times, x)[coefficient], (3, len(times)))
            return np.nan_to_num(values, posinf=1e100, neginf=-1e100)

        values = at(grid)
        change = np.diff(values)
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
    return np.concatenate(found), turns
