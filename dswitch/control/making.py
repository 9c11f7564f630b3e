"""The `Control` that suits a problem."""

import contextlib
from functools import lru_cache

from dswitch.control.control import Control
from dswitch.control.levels import MOST_CELLS, Levels, usual_count
from dswitch.control.limits import StockLimits
from dswitch.control.stock import StockControl
from dswitch.errors import InputError
from dswitch.problem.model import Problem

_FINER = 4


def make_control(problem: Problem, dates: int, levels: int | None = None) -> Control:
    """For so many intervals between decisions, and with a stock, a grid of so many levels."""
    return Control(problem, dates) if problem.stock is None else stock_control(problem, levels)


def stock_control(problem: Problem, levels: int | None = None) -> StockControl:
    """By default, on the grid from which refinement starts."""
    return _stock_control(problem, levels or _usual_count(problem))


# Each of these goes through every date, and every lattice of a refinement asks for the same.


@lru_cache(maxsize=2)
def stock_limits(problem: Problem) -> StockLimits:
    assert problem.stock is not None
    return StockLimits(problem, problem.stock)


@lru_cache(maxsize=2)
def _usual_count(problem: Problem) -> int:
    """Forced moves that end between levels may meet a narrow limit only on a finer grid."""
    limits = stock_limits(problem)
    count = usual_count(limits)
    if not limits.has_forced_moves:
        return count
    cells = count - 1
    while cells <= MOST_CELLS:
        with contextlib.suppress(InputError):
            _stock_control(problem, cells + 1)
            # One that only just meets the limits shuts out too many schedules.
            return count if cells == count - 1 else min(_FINER * cells, MOST_CELLS) + 1
        cells *= _FINER
    return max(count, cells // _FINER + 1)  # whose error names the finest grid that was tried


@lru_cache(maxsize=4)
def _stock_control(problem: Problem, levels: int) -> StockControl:
    return StockControl(Levels(stock_limits(problem), levels))
