"""The `Control` that suits a problem."""

from functools import lru_cache

from dswitch.control.control import Control
from dswitch.control.levels import Levels, usual_count
from dswitch.control.limits import StockLimits
from dswitch.control.stock import StockControl
from dswitch.problem.model import Problem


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
    return usual_count(stock_limits(problem))


@lru_cache(maxsize=4)
def _stock_control(problem: Problem, levels: int) -> StockControl:
    return StockControl(Levels(stock_limits(problem), levels))
