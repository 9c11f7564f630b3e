"""The grid of levels on which a stock's values are kept."""

import math
from fractions import Fraction

import numpy as np

from dswitch.control.limits import SLACK, StockLimits

MOST_CELLS = 2048  # a grid with so many is not refined
_MOST_UNITS = 2000  # a unit that cuts the stock's range into more cells is not looked for
_MOST_AMOUNTS = 256  # nor among more different amounts than this
_USUAL_CELLS, _MOST_USUAL_CELLS = 32, 256
_MOST_EXACT_CELLS = 512  # a finer unit is used by default only once refinement comes near to it
_TRIAL_LEVELS = 33


class Levels:
    """Evenly spaced levels over the stock's whole range.

    At each date, the two that enclose the feasible range are moved onto its ends, and those beyond are
    not used. So no interpolation reaches across a limit.

    Attributes:
        grid: The even levels.
        first, last: By date, the indices of those that are used.
    """

    def __init__(self, limits: StockLimits, count: int) -> None:
        self.limits = limits
        low, high = float(limits.low.min()), float(limits.high.max())
        self.grid = np.linspace(low, high, count if high > low else 1)
        cells = len(self.grid) - 1
        self.spacing = (high - low) / cells if cells else 1.0
        near = SLACK * limits.size / self.spacing
        self.first = np.floor((limits.low - low) / self.spacing + near).astype(int)
        self.last = np.maximum(np.ceil((limits.high - low) / self.spacing - near).astype(int), self.first)
        is_one_level = limits.high - limits.low <= SLACK * limits.size
        self.last[is_one_level] = self.first[is_one_level]

    def __len__(self) -> int:
        return len(self.grid)

    def at(self, k: int | np.ndarray) -> np.ndarray:
        """The levels (*k, level) of dates k."""
        return np.clip(self.grid, self.limits.low[k, None], self.limits.high[k, None])

    @property
    def is_exact(self) -> bool:
        """Whether the grid adds no error, because some best schedule keeps to it."""
        units = unit_cells(self.limits)
        return len(self) == 1 or (units is not None and (len(self) - 1) % units == 0 and _is_linear(self))


def usual_count(limits: StockLimits) -> int:
    """The levels to start from: the exact grid if it is small, and otherwise about one for each move."""
    units = unit_cells(limits)
    if units is not None and units <= _MOST_EXACT_CELLS:
        is_exact = _is_linear(Levels(limits, units + 1))
        return 1 + (units if is_exact else units * math.ceil(_USUAL_CELLS / units))
    least, most, _ = _trial_amounts(limits)
    rates = np.abs(np.concatenate([least.ravel(), most.ravel()]))
    rates = rates[np.isfinite(rates) & (rates > 0)]
    cells = _span(limits) / np.median(rates) if len(rates) else 0
    return 1 + round(float(np.clip(cells, _USUAL_CELLS, _MOST_USUAL_CELLS)))


def unit_cells(limits: StockLimits) -> int | None:
    """The fewest cells for which the initial level, each limit and each change is a whole number of them."""
    span, low = _span(limits), limits.low.min()
    if not span:
        return 1
    least, most, loss = _trial_amounts(limits)
    changes = np.concatenate([(least - loss).ravel(), (most - loss).ravel(), loss.ravel()])
    places = np.concatenate([limits.low, limits.high, [limits.stock.initial]]) - low
    shares = np.concatenate([changes[np.abs(changes) < span], places]) / span
    cells = 1
    for _ in range(_MOST_AMOUNTS):
        off_grid = shares[np.abs(shares * cells - np.rint(shares * cells)) > SLACK * cells]
        if not len(off_grid):
            return cells
        finer = math.lcm(cells, Fraction(float(off_grid[0])).limit_denominator(_MOST_UNITS).denominator)
        if finer == cells or finer > _MOST_UNITS:
            break
        cells = finer
    return None


def _span(limits: StockLimits) -> float:
    return float(limits.high.max() - limits.low.min())


def _trial_amounts(limits: StockLimits) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At every date, and at levels that share no unit with anything."""
    shares = np.arange(1, _TRIAL_LEVELS + 1) * 0.6180339887 % 1 if limits.has_ratchets else np.zeros(1)
    low, high = limits.low[:-1, None], limits.high[:-1, None]
    return limits.amounts(limits.times[:-1, None], low + shares * (high - low))


def _is_linear(levels: Levels) -> bool:
    """Whether no level between those of a grid of units can be better than both of its neighbours.

    Forced moves never leave the grid. Free ones gain nothing by it if the moves do not depend on the level,
    and the payoffs are linear in it within each cell.
    """
    limits, stock, problem = levels.limits, levels.limits.stock, levels.limits.problem
    if limits.has_forced_moves:
        least, _, loss = limits.amounts(limits.times[:-1, None], levels.at(np.arange(limits.dates)))
        cells = (least - loss) / levels.spacing
        return bool(np.allclose(cells, np.rint(cells), rtol=0, atol=1e-6))
    if limits.has_ratchets:
        return False
    shares = np.array([0, 0.01, 0.382, 0.99, 1])[:, None, None]
    inside = levels.grid[:-1, None] + levels.spacing * shares
    x = [
        np.clip(state.initial + (abs(state.initial) or 1) * np.array([0, 0.3, -0.3]), state.low, state.high)
        for state in problem.states
    ]
    for payoff in (payoff for payoff in problem.payoffs if stock.name in payoff.uses):
        for t in np.linspace(0, problem.horizon, 9).tolist():
            values = problem.scope(t, x, inside)[payoff]
            with np.errstate(invalid="ignore"):
                bend = np.abs(values - (1 - shares) * values[0] - shares * values[-1])
                if not (bend <= 1e-9 * np.abs(values).max()).all():
                    return False
    return True
