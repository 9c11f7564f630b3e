"""How many levels a stock's grid needs, and the error that it leaves.

That error hardly depends on how well the prices are resolved, so it is measured on a cheap solve.
"""

import contextlib
import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from dswitch.control.levels import MOST_CELLS, Levels, unit_cells
from dswitch.control.making import stock_control, stock_limits
from dswitch.errors import InputError
from dswitch.problem.model import Problem

_SHARE = 0.4  # of the tolerance, that the grid may take
# Grids are not doubled. A level at which the value has a kink may keep its distance from the nearest point
# of many doubled grids, which then agree exactly and are all wrong.
_GROWTH = 1.7
_COMPARED, _SAFETY = 3, 2.0  # coarser grids from which the error of the finest is judged, and its factor
# A contract of few dates has few kinks, so its grids may agree by chance. It is tried on so many cells times
# dates at least, which cost little.
_LEAST_WORK = 4096
_CHEAPNESS = 1.25  # on a change between grids, which is measured on a cheap solve
_MOST_SHIFT = 3.0  # tolerances
_SHIFT_DOUBT = 0.05  # of a shift, since it is measured on other points. It differs by about a tenth of this.


class LevelChoice(NamedTuple):
    """The grid to solve on, what to add to its initial values, and the error that then remains."""

    levels: int | None  # None without a stock
    error: float
    shift: np.ndarray | float = 0.0

    @property
    def unshifted_error(self) -> float:
        """Of anything but the initial values."""
        return self.error + float(np.abs(self.shift).max())


def choose_levels(
    problem: Problem,
    given: int | None,
    tolerance: float,
    solve: Callable[[int], np.ndarray],
    may_shift: bool = False,
) -> LevelChoice:
    """Refine the grid until its error is small, unless the user has `given` it.

    `solve` gives the initial values on a grid of so many levels. With `may_shift`, a coarser grid is
    chosen, and its difference from the fine one is to be added.
    """
    if problem.stock is None:
        return LevelChoice(None, 0.0)
    solve = cache(solve)
    tried, error = _refining(problem, given, tolerance, solve)
    if may_shift and len(tried) > 1:
        fine = solve(tried[-1])
        for levels in tried[:-1]:
            if (change := _change(solve(levels), fine)) <= _MOST_SHIFT * tolerance * np.abs(fine).max():
                return LevelChoice(levels, error + _SHIFT_DOUBT * change, fine - solve(levels))
    return LevelChoice(tried[-1], error)


def _refining(
    problem: Problem, given: int | None, tolerance: float, solve: Callable[[int], np.ndarray]
) -> tuple[list[int], float]:
    """Ever finer grids up to the first that is fine enough, and the error of that one."""
    limits, levels = stock_limits(problem), stock_control(problem, given).levels
    if levels.is_exact:
        return [max(len(levels), 2)], 0.0
    first, units = len(levels) - 1, unit_cells(limits)
    exact = units if units and Levels(limits, units + 1).is_exact else None
    # Where the first grid holds every move, the others must too.
    step = units if units and first % units == 0 else first if given and limits.has_forced_moves else 1
    values = {}
    for power in (-2, -1):
        with contextlib.suppress(InputError):  # a coarser grid may be unable to meet the limits
            if (cells := step * round(first * _GROWTH**power / step)) and cells < first:
                values[cells] = solve(cells + 1)
    cells = first
    while True:
        values[cells] = finest = solve(cells + 1)
        is_last = cells > first and (cells == exact or cells >= MOST_CELLS)
        if is_last or (cells > first and len(values) > _COMPARED and cells * limits.dates >= _LEAST_WORK):
            left = 0.0 if cells == exact else _error_of_finest(values)
            errors = {n: _CHEAPNESS * _change(values[n], finest) + left for n in values if n >= first}
            allowed = math.inf if given else _SHARE * tolerance * np.abs(finest).max()
            chosen = next((n for n, error in errors.items() if error <= allowed), None)
            if chosen or is_last:
                chosen = chosen or cells
                return [n + 1 for n in errors if n <= chosen], errors[chosen]
        finer = step * math.ceil(cells * _GROWTH / step)
        cells = exact if exact and cells < exact <= _GROWTH * finer else finer


def _error_of_finest(values: dict[int, np.ndarray]) -> float:
    """From values by cells. An error is c / cells, where c varies from grid to grid, so take the largest."""
    *coarser, finest = values
    return _SAFETY * max(_change(values[n], values[finest]) * n / (finest - n) for n in coarser[-_COMPARED:])


def _change(coarse: np.ndarray, fine: np.ndarray) -> float:
    """Grids that differ in the regimes from which they can start have nothing to compare."""
    return float(np.abs(fine - coarse).max() if len(coarse) == len(fine) else np.abs(fine).max())
