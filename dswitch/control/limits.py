"""Which levels of a stock can meet its limits. This depends on no price, so it is found before any solve."""

from collections.abc import Callable
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from dswitch.errors import InputError
from dswitch.inputs.dates import YEAR
from dswitch.problem.coefficients import Coefficient
from dswitch.problem.model import Problem
from dswitch.problem.operations import Values
from dswitch.problem.stock import Stock

SLACK = 1e-9  # of the stock's size: levels that are closer are the same
_SCAN, _ROUNDS = 65, 6  # levels that are tried in a range, and times that the search for an end closes in
# Limits are loose if they are further apart than so many moves, and so many times what is ever reached.
_LOOSE_MOVES, _LOOSE_REACHES = 256, 4
_MOST_RANGES = 4096  # of reachable levels that are followed, to word an error


class Amounts(NamedTuple):
    """What may happen to a level at one date. Each broadcasts to (regime, *levels)."""

    least: np.ndarray
    most: np.ndarray
    loss: np.ndarray


class StockLimits:
    """A stock's limits and moves on the problem's decision dates.

    Attributes:
        low, high: By date, the least and the most level from which every later limit may still be met.
        size: The largest level, by which rounding is judged.
    """

    def __init__(self, problem: Problem, stock: Stock) -> None:
        assert problem.decisions is not None
        self.problem, self.stock, self.dates = problem, stock, problem.decisions
        self.times = problem.horizon * np.arange(self.dates + 1) / self.dates
        self.has_ratchets = any(stock.name in coefficient.uses for coefficient in stock.physical)
        self.has_forced_moves = all(move.least == move.most for move in stock.moves)  # and no others
        self._floor, self._ceiling = self._stated_limits()
        self._even_amounts = None if self.has_ratchets else self.amounts(self.times[:-1], stock.initial)
        floor, ceiling = self._finite_limits()
        self.size = float(max(np.abs(floor).max(), np.abs(ceiling).max())) or 1.0
        self.low, self.high = self._feasible_ranges(floor, ceiling)
        slack = SLACK * self.size
        if (self.low > self.high + slack).any() or not self.low[0] - slack <= stock.initial <= self.high[
            0
        ] + slack:
            raise self.failure()
        self.high = np.maximum(self.low, self.high)

    def amounts(self, t: Values, level: Values) -> Amounts:
        """At times and levels that broadcast together."""
        shape = np.broadcast_shapes(np.shape(t), np.shape(level))
        scope = self.problem.scope_on_dates(t, level=level)

        def values(coefficient: Coefficient, unbounded: float | None = None) -> np.ndarray:
            """An end of a move may be infinite, and then the limits alone hold it."""
            found = scope[coefficient]
            if unbounded is None or not np.all(np.isfinite(found) | (found == unbounded)):
                found = scope.checked(coefficient)
            return np.broadcast_to(found, shape)

        least = np.array([values(move.least, -np.inf) for move in self.stock.moves], float)
        most = np.array([values(move.most, np.inf) for move in self.stock.moves], float)
        if (crossed := least > most + SLACK * np.abs(most)).any():
            regime, *place = np.argwhere(crossed)[0]
            at = tuple(place)
            raise InputError(
                f"{self.stock.moves[regime].least.key.removesuffix('[0]')}: its least, "
                f"{least[regime][at]:g}, "
                f"is above its most, {most[regime][at]:g}, at t = {np.broadcast_to(t, shape)[at]:.6g} and "
                f"{self.stock.name} = {np.broadcast_to(level, shape)[at]:g}. An amount taken out is negative."
            )
        return Amounts(least, most, np.array(values(self.stock.loss), float))

    def amounts_on(self, k: int, level: np.ndarray) -> Amounts:
        """At date k."""
        if self._even_amounts is None:
            return self.amounts(float(self.times[k]), level)
        zeros, (least, most, loss) = np.zeros(level.shape), self._even_amounts
        return Amounts(np.add.outer(least[:, k], zeros), np.add.outer(most[:, k], zeros), loss[k] + zeros)

    def next_levels(self, k: int, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest level (regime, *level) at date k + 1, before its limits."""
        least, most, loss = self.amounts_on(k, level)
        return level + least - loss, level + most - loss

    def failure(self, otherwise: str = "") -> InputError:
        """The error for limits that cannot be met: the first date and limit that no schedule reaches."""
        stock, slack = self.stock, SLACK * self.size
        ranges = np.array([[stock.initial, stock.initial]])
        for k in range(self.dates + 1):
            floor, ceiling = self._floor[k], self._ceiling[k]
            kept = ranges[(ranges[:, 1] >= floor - slack) & (ranges[:, 0] <= ceiling + slack)]
            if not len(kept):
                ends = ranges.ravel()
                nearest = float(ends[np.maximum(floor - ends, ends - ceiling).argmin()])
                return self._unreachable(k, nearest)
            if k < self.dates:
                ranges = self._reached(k, np.clip(kept, floor, ceiling))
        return InputError(f"{stock.key}: no schedule meets its limits. {otherwise}".strip())

    def _stated_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """By date, with `final` at the horizon."""
        stock = self.stock
        scope = self.problem.scope_on_dates(self.times)
        floor, ceiling = (
            np.array(np.broadcast_to(scope[c], self.times.shape)) for c in (stock.low, stock.high)
        )
        if not (is_sound := floor <= ceiling).all():
            k = int(is_sound.argmin())
            raise InputError(
                f"{stock.key}.min ({floor[k]:g}) must not be above {stock.key}.max ({ceiling[k]:g}), "
                f"as it is at {self._date(k)}."
            )
        if not floor[0] <= stock.initial <= ceiling[0]:
            raise InputError(
                f"{stock.key}.initial ({stock.initial:g}) must lie between min ({floor[0]:g}) and "
                f"max ({ceiling[0]:g}) at time 0."
            )
        if stock.final[0] > ceiling[-1] or stock.final[1] < floor[-1]:
            raise InputError(
                f"{stock.key}.final cannot be met: at the horizon, {self._date(self.dates)}, "
                f"min and max keep "
                f"the level from {floor[-1]:g} to {ceiling[-1]:g}. Change one of them."
            )
        floor[-1], ceiling[-1] = max(floor[-1], stock.final[0]), min(ceiling[-1], stock.final[1])
        return floor, ceiling

    def _finite_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The stated limits. Those that are infinite, or so wide that a grid between them would hardly see
        the moves, go no further out than the lowest and highest level that is ever reached."""
        floor, ceiling = self._floor, self._ceiling
        span, widest = ceiling.max() - floor.min(), 0.0
        low = high = lowest = highest = self.stock.initial
        for k in range(self.dates):
            bottoms, tops = self.next_levels(k, levels := np.linspace(low, high, _SCAN))
            low, high = max(bottoms.min(), floor[k + 1]), min(tops.max(), ceiling[k + 1])
            if not np.isfinite(high - low):
                raise InputError(
                    f"{self.stock.key}: the level has no bound. Give it a min and a max, or finite moves."
                )
            lowest, highest = min(lowest, low, high), max(highest, low, high)
            widest = max(widest, np.abs([bottoms - levels, tops - levels]).max())
            if np.isfinite(span) and span <= max(_LOOSE_MOVES * widest, _LOOSE_REACHES * (highest - lowest)):
                return floor, ceiling
        if np.isfinite(span) and widest:
            return np.maximum(floor, lowest), np.minimum(ceiling, highest)
        return np.where(np.isfinite(floor), floor, lowest), np.where(np.isfinite(ceiling), ceiling, highest)

    def _feasible_ranges(self, floor: np.ndarray, ceiling: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Backwards: a level must be able to rise to the next date's least, and to fall to its most."""
        low, high = floor.copy(), ceiling.copy()
        if self._even_amounts is not None:
            least, most, loss = self._even_amounts
            rise, fall = (most.max(axis=0) - loss).tolist(), (least.min(axis=0) - loss).tolist()
            for k in range(self.dates - 1, -1, -1):
                low[k], high[k] = max(low[k], low[k + 1] - rise[k]), min(high[k], high[k + 1] - fall[k])
            return low, high
        slack = SLACK * self.size / 1000
        for k in range(self.dates - 1, -1, -1):

            def can_rise(level: np.ndarray, k: int = k) -> np.ndarray:
                return np.asarray(self.next_levels(k, level)[1].max(axis=0) >= low[k + 1] - slack)

            def can_fall(level: np.ndarray, k: int = k) -> np.ndarray:
                return np.asarray(self.next_levels(k, level)[0].min(axis=0) <= high[k + 1] + slack)

            low[k], high[k] = _first(can_rise, floor[k], ceiling[k]), _first(can_fall, ceiling[k], floor[k])
            if np.isnan(low[k] + high[k]):
                raise self.failure()
        return low, high

    def _reached(self, k: int, ranges: np.ndarray) -> np.ndarray:
        """From ranges (range, end) of levels at date k, those that any regime reaches at the next."""
        levels = np.linspace(ranges[:, 0], ranges[:, 1], _SCAN, axis=1)
        bottoms, tops = (part.reshape(-1, *levels.shape) for part in self.next_levels(k, levels.ravel()))
        lows, highs = bottoms.min(axis=2).ravel(), tops.max(axis=2).ravel()
        order = np.argsort(lows)
        lows, highs = lows[order], np.maximum.accumulate(highs[order])
        starts = np.flatnonzero(np.append(True, lows[1:] > highs[:-1] + SLACK * self.size))
        starts = starts if len(starts) <= _MOST_RANGES else starts[:1]
        return np.column_stack([lows[starts], highs[np.append(starts[1:] - 1, -1)]])

    def _unreachable(self, k: int, nearest: float) -> InputError:
        stock, is_short = self.stock, nearest < self._floor[k]
        limit = self._floor[k] if is_short else self._ceiling[k]
        name = "final" if k == self.dates and limit in stock.final else "min" if is_short else "max"
        return InputError(
            f"{stock.key}.{name} cannot be met at {self._date(k)}: the level must be "
            f"{'at least' if is_short else 'at most'} {limit:.10g} there, "
            f"and the nearest that can be reached "
            f"is {nearest:.10g}. Change that limit, the moves, or the initial level."
        )

    def _date(self, k: int) -> str:
        start, t = self.problem.start, float(self.times[k])
        day = (
            ""
            if start is None
            else f", {start + timedelta(seconds=round(t * YEAR.total_seconds())):%Y-%m-%d %H:%M}"
        )
        return f"date {k} (t = {t:.6g}{day.removesuffix(' 00:00')})"


def _first(holds: Callable[[np.ndarray], np.ndarray], start: float, end: float) -> float:
    """The first level, on the way from `start` to `end`, at which a test holds; NaN if there is none."""
    for _ in range(_ROUNDS + 1):
        levels = np.linspace(start, end, _SCAN)
        passes = holds(levels)
        if not passes.any():
            return np.nan
        i = int(passes.argmax())
        if i == 0:
            return start
        start, end = float(levels[i - 1]), float(levels[i])
    return end
