"""How many levels a stock's grid needs, and the error that it leaves.

That error hardly depends on how well the prices are resolved, so it is measured on a cheap solve.
"""

import contextlib
from collections.abc import Callable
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


class LevelChoice(NamedTuple):
    levels: int | None  # None without a stock
    error: float


def choose_levels(
    problem: Problem, given: int | None, tolerance: float, solve: Callable[[int], np.ndarray]
) -> LevelChoice:
    """Double the grid until its error is small, unless the user has `given` it.

    `solve` gives the initial values on a grid of so many levels.
    """
    if problem.stock is None:
        return LevelChoice(None, 0.0)
    limits, levels = stock_limits(problem), stock_control(problem, given).levels
    if levels.is_exact:
        return LevelChoice(max(len(levels), 2), 0.0)
    cells, units = len(levels) - 1, unit_cells(limits)
    exact = units if units and not given and Levels(limits, units + 1).is_exact else None
    value, last_change = solve(cells + 1), 0.0
    with contextlib.suppress(InputError):  # a coarser grid may be unable to meet the limits
        last_change = _change(solve(cells // 2 + 1), value) if cells > 1 else 0.0
    while True:
        finer = solve(2 * cells + 1)
        change = _change(value, finer)
        error = max(_FROM_FINER * change, _FROM_COARSER * last_change)
        if given or error <= _SHARE * tolerance * np.abs(finer).max() or 2 * cells > _MOST_CELLS:
            return LevelChoice(cells + 1, error)
        if exact and exact <= 4 * cells:
            return LevelChoice(exact + 1, 0.0)
        cells, value, last_change = 2 * cells, finer, change


def _change(coarse: np.ndarray, fine: np.ndarray) -> float:
    """Grids that differ in the regimes from which they can start have nothing to compare."""
    return float(np.abs(fine - coarse).max() if len(coarse) == len(fine) else np.abs(fine).max())
