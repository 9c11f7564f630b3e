"""How many levels a stock's grid needs, and the error that it leaves.

That error hardly depends on how well the prices are resolved, so it is measured on a cheap solve.
"""

import contextlib
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from dswitch.control.levels import Levels, unit_cells
from dswitch.control.making import stock_control, stock_limits
from dswitch.errors import InputError
from dswitch.problem.model import Problem

_SHARE = 0.4  # of the tolerance, that the grid may take
_MOST_CELLS = 2048
# An error of first order is twice the change to the next grid, and equals the change from the last one.
# Either change can be small by chance.
_FROM_FINER, _FROM_COARSER = 2.5, 0.6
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
    """Double the grid until its error is small, unless the user has `given` it.

    `solve` gives the initial values on a grid of so many levels. With `may_shift`, a coarser grid is
    chosen, and its difference from the fine one is to be added.
    """
    if problem.stock is None:
        return LevelChoice(None, 0.0)
    solve = cache(solve)
    tried, error = _doubling(problem, given, tolerance, solve)
    if may_shift and len(tried) > 1:
        fine = solve(tried[-1])
        for levels in tried[:-1]:
            if (change := _change(solve(levels), fine)) <= _MOST_SHIFT * tolerance * np.abs(fine).max():
                return LevelChoice(levels, error + _SHIFT_DOUBT * change, fine - solve(levels))
    return LevelChoice(tried[-1], error)


def _doubling(
    problem: Problem, given: int | None, tolerance: float, solve: Callable[[int], np.ndarray]
) -> tuple[list[int], float]:
    """Ever finer grids, and the error of the last."""
    limits, levels = stock_limits(problem), stock_control(problem, given).levels
    if levels.is_exact:
        return [max(len(levels), 2)], 0.0
    cells, units = len(levels) - 1, unit_cells(limits)
    exact = units if units and not given and Levels(limits, units + 1).is_exact else None
    tried, last_change = [cells + 1], 0.0
    with contextlib.suppress(InputError):  # a coarser grid may be unable to meet the limits
        last_change = _change(solve(cells // 2 + 1), solve(cells + 1)) if cells > 1 else 0.0
    while True:
        finer = solve(2 * cells + 1)
        change, allowed = _change(solve(cells + 1), finer), _SHARE * tolerance * np.abs(finer).max()
        error = max(_FROM_FINER * change, _FROM_COARSER * last_change)
        if given or error <= allowed or 2 * cells > _MOST_CELLS:
            return tried, error
        if exact and exact <= 4 * cells:
            return [*tried, exact + 1], 0.0
        cells, last_change = 2 * cells, change
        tried.append(cells + 1)
        if error / 2 <= allowed:  # at first order; a finer grid would only confirm it
            return tried, error / 2


def _change(coarse: np.ndarray, fine: np.ndarray) -> float:
    """Grids that differ in the regimes from which they can start have nothing to compare."""
    return float(np.abs(fine - coarse).max() if len(coarse) == len(fine) else np.abs(fine).max())
