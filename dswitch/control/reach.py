"""Where a stock can go from each level of its grid, and from which of them its limits can be met."""

import numpy as np

from dswitch.control import moves
from dswitch.control.levels import Levels
from dswitch.control.limits import SLACK
from dswitch.control.modes import Modes

_NO_MOVES = np.empty((0, 0))
_KEPT_ROWS = 2**13  # dates times rows: a contract with no more keeps all its windows, for the next lattice


class Reach:
    """`barred`, by (date, mode, level), is -inf where the limits cannot be met, and else 0."""

    def __init__(self, levels: Levels, modes: Modes) -> None:
        self.levels, self.limits, self.modes = levels, levels.limits, modes
        self._rows, self._slack = len(modes) * len(levels), SLACK * self.limits.size
        self._windows: dict[tuple[object, ...], tuple[np.ndarray, ...]] = {}
        self._keeps_every_date = (self.limits.dates + 1) * self._rows <= _KEPT_ROWS
        self._changes_in_time = any("t" in coefficient.uses for coefficient in self.limits.stock.physical)
        self._closed = self._closed_switches()
        index = np.arange(len(levels))
        is_used = (index >= levels.first[:, None]) & (index <= levels.last[:, None])
        self.barred = np.repeat(np.where(is_used, 0.0, -np.inf)[:, None], len(modes), axis=1)
        self._bar_dead_ends()

    def best_on_grid(
        self, k: int, continuation: np.ndarray, prices: np.ndarray, value: np.ndarray, move: np.ndarray | None
    ) -> None:
        """Fill in each row's value after the switch and before the move, or -inf if it has none."""
        if k == self.limits.dates:
            value[: self._rows] = continuation[: self._rows]
            return
        move = _NO_MOVES if move is None else move
        moves.best_moves(
            continuation,
            self.barred[k + 1],
            self.modes.regime,
            *self._windows_at(k)[:-1],
            prices,
            value,
            move,
        )

    def best_from(
        self,
        k: int,
        continuation: np.ndarray,
        mode: np.ndarray,
        base: np.ndarray,
        least: np.ndarray,
        most: np.ndarray,
        prices: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best value and its move from any levels. `base` is those less their loss."""
        levels, later = self.levels, k + 1
        grid = (levels.at(later), levels.first[later], levels.last[later])
        value, move = moves.best_move_from(
            continuation, self.barred[later], mode, *grid, base, least, most, prices, self._slack
        )
        return value, move

    def spans(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The next date's levels, and the ends (regime, side, level, end) of the windows for buying
        and selling."""
        later, *_, spans = self._windows_at(k)
        return later, spans

    def feasible_starts(self) -> np.ndarray:
        """The regimes from which the limits can be met at the initial level. There must be one."""
        modes, initial = self.modes, self.limits.stock.initial
        held = modes.target[modes.starting]  # by (regime, regime chosen), which stands for the point
        *ends, loss = self.limits.amounts(0.0, np.full(held.shape, initial))
        least, most = (np.einsum("jij->ij", end).copy() for end in ends)
        nothing, no_prices = np.zeros((self._rows, len(held))), np.zeros((2, len(held)))
        value, _ = self.best_from(0, nothing, held, initial - loss, least, most, no_prices)
        starts = np.flatnonzero((value + self._closed[0] == 0).any(axis=1))
        if not len(starts):
            raise self.limits.failure(
                "The moves alone could, so the cause is min_stay, max_switches or a forbidden switch. Or, if "
                f"the moves are forced amounts, they may fall between the {len(self.levels)} levels "
                "of its grid: then set method.levels so that each is a whole number of cells, or far higher."
            )
        return starts

    def _windows_at(self, k: int) -> tuple[np.ndarray, ...]:
        """The next levels, each level less its loss, the windows and their ends.

        Most dates repeat the date after.
        """
        limits, levels = self.limits, self.levels
        key = (
            k if self._changes_in_time else None,
            limits.low[k],
            limits.high[k],
            limits.low[k + 1],
            limits.high[k + 1],
        )
        if (found := self._windows.get(key)) is None:
            now, later = levels.at(k), levels.at(k + 1)
            least, most, loss = limits.amounts_on(k, now)
            first, last = levels.first[k + 1], levels.last[k + 1]
            found = (
                later,
                now - loss,
                *moves.windows(later, first, last, now - loss, least, most, self._slack),
            )
            sides = (np.maximum(least, 0), most, least, np.minimum(most, 0))
            spans = np.moveaxis(np.reshape(now - loss + sides, (2, 2, *least.shape)), (0, 1), (1, 3))
            found = (*found, np.ascontiguousarray(spans))
            # Replaced, not changed, since threads share it.
            self._windows = (self._windows if self._keeps_every_date else {}) | {key: found}
        return found

    def _closed_switches(self) -> np.ndarray:
        """By (date, origin, target): -inf where a cost that depends on time alone is infinite, and else 0."""
        problem = self.limits.problem
        timed = {pair: cost for pair, cost in problem.costs.items() if cost.uses <= {"t"}}
        dates = slice(None) if any(cost.uses for cost in timed.values()) else slice(1)
        scope, regimes = problem.scope_on_dates(self.limits.times[dates]), len(problem.regimes)
        closed = np.zeros((len(self.limits.times[dates]), regimes, regimes))
        for (i, j), cost in timed.items():
            closed[:, i, j] = np.where(scope[cost] == np.inf, -np.inf, 0.0)
        return closed

    def _bar_dead_ends(self) -> None:
        """A backward induction with no money in it."""
        modes, limits, barred = self.modes, self.limits, self.barred
        nothing, reached = np.zeros((self._rows, 1)), np.empty((self._rows, 1))
        forbidden = np.where(modes.target < 0, -np.inf, 0.0)
        repeats = np.zeros(limits.dates + 1, bool)  # dates whose question is that of the date after
        if not self._changes_in_time and len(self._closed) == 1:
            is_same = (np.diff(limits.low) == 0) & (np.diff(limits.high) == 0)
            repeats[:-2] = is_same[:-1] & is_same[1:]
        for k in range(limits.dates - 1, -1, -1):
            if repeats[k] and (barred[k + 1] == barred[k + 2]).all():
                barred[k] = barred[k + 1]
                continue
            self.best_on_grid(k, nothing, np.zeros((2, 1)), reached, None)
            closed = forbidden + self._closed[min(k, len(self._closed) - 1), modes.regime]
            barred[k] += (reached.reshape(len(modes), -1)[modes.target] + closed[..., None]).max(axis=1)
