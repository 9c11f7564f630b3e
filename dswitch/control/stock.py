"""The choices of a problem with a stock: a regime, and then an amount to put in or take out.

With the level s, the move u, the loss l, and the next level y = s + u - l:

    v_i(x, s) = max over j and u of [ cash(x, u) - c_ij(x, s) + P_j(x, s) + C_j(x, y) ]

Prices do not depend on the level, so the levels are simply more *rows* of values, beside the modes, for a
lattice's passes or a tree's fit. A row is a mode and a level of the grid; where the limits cannot be met
from there, it holds 0. C includes the profit that would be earned at the initial level. If a profit depends
on the level, P is the difference, and each regime has more rows for it: its profit at each level of the
grid, and then at the initial one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dswitch.control.choice import Decision, switch
from dswitch.control.control import Action, Control, Holding
from dswitch.control.costs import Costs
from dswitch.control.levels import Levels
from dswitch.control.limits import SLACK
from dswitch.control.modes import Modes
from dswitch.control.reach import Reach
from dswitch.errors import InputError
from dswitch.numerics.simd import plain
from dswitch.problem.stock import Stock
from dswitch.process.points import Points

_MOST_ROWS = 1_000_000
PRICES_AT_ONCE = 2**15  # points times dates


class Trade(NamedTuple):
    """What a decision with a stock adds to a `Decision`."""

    k: int
    points: Points
    prices: np.ndarray  # (side, point): buy and sell
    move: np.ndarray | None  # (row, point), if it was asked for


class OnGrid(NamedTuple):
    """The best choices from the grid's levels, by (row, point)."""

    value: np.ndarray
    policy: np.ndarray
    move: np.ndarray | None
    switch: Decision | None = None  # if there are several modes: by (mode, level and then point)


@dataclass(frozen=True)
class StockHolding(Holding):
    """`cell` and `share` place the level among those of its date."""

    level: np.ndarray
    cell: np.ndarray
    share: np.ndarray
    levels: int  # in the grid

    def pick(self, values: np.ndarray) -> np.ndarray:
        row, each = self.mode * self.levels + self.cell, np.arange(self.mode.shape[1])
        below, above = values[row, each], values[np.where(self.share > 0, row + 1, row), each]
        return np.asarray(below + self.share * (above - below))


class StockControl(Control):
    """`modes` has an entry for each row, and `regime_modes` the problem's own modes."""

    saved_names = ("value", "policy", "move")

    def __init__(self, levels: Levels) -> None:
        self.levels, self.limits = levels, levels.limits
        self.problem, self.dates = self.limits.problem, self.limits.dates
        self.regime_modes, self._slack = Modes.of(self.problem, self.dates), SLACK * self.limits.size
        self.value_rows = len(self.regime_modes) * len(levels)
        if self.value_rows > _MOST_ROWS:
            raise InputError(
                f"method.levels: {len(levels):,} levels in {len(self.regime_modes):,} modes are over "
                f"the limit "
                f"of {_MOST_ROWS:,} values at each point. Use fewer."
            )
        self.has_level_profit = any(self.stock.name in regime.profit.uses for regime in self.problem.regimes)
        self._has_level_costs = any(self.stock.name in cost.uses for cost in self.problem.costs.values())
        self.has_free_moves = any(move.least != move.most for move in self.stock.moves)
        self.modes = self._rows()
        self.saved_dims = {"regime": len(self.problem.regimes), self.stock.name: len(levels)}
        self.reach = Reach(levels, self.regime_modes)
        self.feasible_starts = self.reach.feasible_starts()

    @property
    def stock(self) -> Stock:
        assert self.problem.stock is not None
        return self.problem.stock

    # What both methods and the policy tools ask of any `Control`.

    def terminal_gains(self, points: Points) -> np.ndarray:
        problem, size = self.problem, len(self.levels)
        scope = points.with_level(self.levels.at(self.dates).reshape(-1, *[1] * len(points.shape))).scope(
            problem.horizon
        )
        gains = np.zeros((len(self.modes), *points.shape))
        for m, regime in enumerate(self.regime_modes.regime):
            gains[m * size : (m + 1) * size] = scope.checked(problem.regimes[regime].terminal)
        return gains

    def switch(
        self, continuation: np.ndarray, points: Points, t: float, with_moves: bool = False
    ) -> Decision:
        k = self.date(t)
        prices, costs = self.prices(points, t), self.grid_costs(points, k)
        found = self.choose(k, plain(continuation).reshape(len(continuation), -1), prices, costs, with_moves)
        value, policy = (array.reshape(continuation.shape) for array in (found.value, found.policy))
        return Decision(continuation, value, policy, costs, Trade(k, points, prices, found.move))

    def _raised_to_floor(self, continuation: np.ndarray) -> np.ndarray:
        """Limits may force a move at a loss, so there is no floor."""
        return continuation

    def start(self, regimes: np.ndarray, paths: int) -> Holding:
        return self.holding(0, np.repeat(regimes[:, None], paths, axis=1), self.stock.initial)

    def act(self, holding: Holding, decision: Decision, may_switch: bool = True) -> Action:
        """From the paths' own levels, which need not be on the grid."""
        action = self.try_to_act(holding, decision)
        assert action.value is not None
        if not np.isfinite(action.value).all():
            assert isinstance(holding, StockHolding) and isinstance(decision.trade, Trade)
            level = holding.level[~np.isfinite(action.value)][0]
            raise InputError(
                f"{self.stock.key}: from the level {level:.10g} at date {decision.trade.k}, no allowed move "
                "meets the limits. If the moves are forced amounts, "
                "set method.levels so that each is a whole "
                "number of cells. If a cost forbids a switch, allow one that the limits may need."
            )
        return action

    def payment(self, action: Action, points: Points, k: int, t: float) -> np.ndarray:
        assert action.level is not None and action.move is not None
        at_level, paths = points.with_level(action.level), action.level.shape[1]
        paid: np.ndarray = np.zeros(action.level.shape)
        if self.problem.costs:
            paid = Costs.at(at_level, t).paid(action.origin.ravel(), action.regime.ravel()).reshape(-1, paths)
        if k == self.dates:
            return self._terminal_at(at_level, action.regime) - paid
        buy, sell = self.prices(points, t)
        return np.asarray(-(np.where(action.move > 0, buy, sell) * action.move + paid))

    def saved(self, k: int, decision: Decision, part: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
        trade = decision.trade
        assert isinstance(trade, Trade)
        found = OnGrid(decision.value, decision.policy, trade.move)
        if trade.move is None:
            continuation = plain(decision.continuation).reshape(len(self.modes), -1)
            found = self.choose(k, continuation, trade.prices, decision.costs, with_moves=True)
        assert found.move is not None
        fills = ((found.value, np.nan), (found.policy, -1), (found.move, np.nan))
        return [self.by_regime_and_level(k, part(rows), fill) for rows, fill in fills]

    def profit(
        self, action: Action, k: int, by_regime: np.ndarray, by_level: np.ndarray | None
    ) -> np.ndarray:
        earned = super().profit(action, k, by_regime, by_level)
        if by_level is None:
            return earned
        assert action.level is not None
        return earned + self.level_profit(
            by_level, self.holding(k, action.regime, action.level), action.regime
        )

    def profit_levels(self, k: int) -> np.ndarray | None:
        return np.append(self.levels.at(k), self.stock.initial)[:, None] if self.has_level_profit else None

    # The stock's own.

    def date(self, t: float) -> int:
        return round(t / self.problem.horizon * self.dates)

    def prices(self, points: Points, t: float) -> np.ndarray:
        """Buy and sell (side, point). At the horizon no move is made, and they are 0."""
        prices = np.zeros((2, *points.shape))
        if self.date(t) < self.dates:
            scope = points.scope(t)
            prices[0], prices[1] = scope.checked(self.stock.buy), scope.checked(self.stock.sell)
        return prices.reshape(2, -1)

    def prices_on_dates(self, dates: range, x: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
        """`prices` by (date, side, point), before the horizon. Each of `x` broadcasts to (date, *shape)."""
        times = self.limits.times[dates.start : dates.stop].reshape(-1, *[1] * len(shape))
        scope, prices = self.problem.scope_on_dates(times, x), np.empty((len(dates), 2, *shape))
        prices[:, 0], prices[:, 1] = scope.checked(self.stock.buy), scope.checked(self.stock.sell)
        return prices.reshape(len(dates), 2, -1)

    def grid_costs(self, points: Points, k: int) -> Costs:
        """The switching costs by (level and then point)."""
        t, levels = float(self.limits.times[k]), self.levels.at(k)
        if self._has_level_costs:
            return Costs.at(points.with_level(levels.reshape(-1, *[1] * len(points.shape))), t)
        costs = Costs.at(points, t)
        return costs._replace(varying=np.tile(costs.varying, len(levels)))

    def choose(
        self, k: int, continuation: np.ndarray, prices: np.ndarray, costs: Costs, with_moves: bool = False
    ) -> OnGrid:
        """The best choices at date k, given C (row, point)."""
        modes, rows, size = self.regime_modes, self.value_rows, len(self.levels)
        value = np.empty(continuation.shape)
        value[rows:] = 0
        move = np.zeros(continuation.shape) if with_moves else None
        self.reach.best_on_grid(k, continuation, prices, value, move)
        if self.has_level_profit and k < self.dates:
            value[:rows] += self._level_profits(continuation)[modes.regime, :size].reshape(rows, -1)
        policy = np.zeros(value.shape, np.int16)
        chosen = switch(modes, value[:rows].reshape(len(modes), -1).copy(), costs) if len(modes) > 1 else None
        if chosen is not None:
            value[:rows], policy[:rows] = chosen.value.reshape(rows, -1), chosen.policy.reshape(rows, -1)
            if move is not None:
                held = np.take_along_axis(modes.target, chosen.policy, axis=1)
                move[:rows] = np.take_along_axis(move[:rows].reshape(len(modes), -1), held, axis=0).reshape(
                    rows, -1
                )
        value[np.flatnonzero(self.reach.barred[k])] = 0
        if costs.varying.size and value.min() == -np.inf:
            raise InputError(
                f"cost: at t = {self.limits.times[k]:.6g}, "
                f"a switch that the limits of {self.stock.key} need is "
                "forbidden for some values of the states. Give that switch a finite cost there."
            )
        return OnGrid(value, policy, move, chosen)

    def by_regime_and_level(self, k: int, values: np.ndarray, fill: float) -> np.ndarray:
        """Rows (row, *points) as (regime, level, *points) on the even grid, with `fill` where there
        is none."""
        regimes, levels = self.regime_modes.starting, self.levels
        found = (
            values[: regimes.stop * len(levels)].reshape(regimes.stop, len(levels), *values.shape[1:]).copy()
        )
        is_moved = np.abs(levels.at(k) - levels.grid) > self._slack
        found[(self.reach.barred[k, regimes] < 0) | is_moved] = fill
        return found

    def holding(self, k: int, mode: np.ndarray, level: np.ndarray | float) -> StockHolding:
        """These modes (start, path) and levels at date k."""
        levels, first, last = self.levels.at(k), self.levels.first[k], self.levels.last[k]
        level = np.broadcast_to(level, mode.shape)
        cell = np.clip(np.searchsorted(levels, level + self._slack, side="right") - 1, first, last)
        above = level - levels[cell]
        width = levels[np.minimum(cell + 1, last)] - levels[cell]
        share = np.divide(above, width, out=np.zeros(mode.shape), where=(above > self._slack) & (width > 0))
        level = np.where(np.abs(above) <= self._slack, levels[cell], level)
        return StockHolding(mode, level, cell, share, len(levels))

    def try_to_act(self, holding: Holding, decision: Decision) -> Action:
        """As `act`. Where no move meets the limits, the action's value is -inf."""
        assert isinstance(holding, StockHolding) and isinstance(decision.trade, Trade)
        k, points, modes = decision.trade.k, decision.trade.points, self.regime_modes
        t, level, origin = float(self.limits.times[k]), holding.level, modes.regime[holding.mode]
        at_level = points.with_level(level)
        costs = Costs.at(at_level, t) if self.problem.costs else None
        best, regime, move, loss = (
            np.full(level.shape, -np.inf),
            origin,
            np.zeros(level.shape),
            np.zeros(level.shape),
        )
        if k < self.dates:
            least, most, loss = self.limits.amounts_on(k, level)
        for j in range(len(self.problem.regimes)):
            mode, chosen = modes.target[holding.mode, j], np.full(level.shape, j)
            if k == self.dates:
                value, amount = np.where(mode < 0, -np.inf, self._terminal_at(at_level, chosen)), move
            else:
                value, amount = self.reach.best_from(
                    k,
                    plain(decision.continuation),
                    mode,
                    level - loss,
                    least[j],
                    most[j],
                    decision.trade.prices,
                )
                value += self.level_profit(decision.continuation, holding, chosen)
            if costs is not None:
                value -= costs.paid(origin.ravel(), chosen.ravel()).reshape(level.shape)
            is_better = (value > best) | ((value == best) & (origin == j))
            best, regime, move = (
                np.where(is_better, value, best),
                np.where(is_better, j, regime),
                np.where(is_better, amount, move),
            )
        ahead = min(k + 1, self.dates)
        following = np.clip(level + move - loss, self.limits.low[ahead], self.limits.high[ahead])
        is_within = (level >= self.limits.low[k] - self._slack) & (level <= self.limits.high[k] + self._slack)
        after = self.holding(ahead, modes.target[holding.mode, regime], following)
        return Action(origin, regime, after, level, move, np.where(is_within, best, -np.inf))

    def direction(self, action: Action, k: int) -> np.ndarray:
        """1 where the action puts in more than the limits force, -1 where it takes out more, and else 0."""
        assert action.level is not None and action.move is not None
        if k == self.dates:
            return np.zeros(action.move.shape, int)
        paths = action.move.shape[1]
        *ends, loss = self.limits.amounts_on(k, action.level)
        least, most = (np.take_along_axis(end, action.regime[None], axis=0)[0] for end in ends)
        dear_both_ways = np.repeat([[1.0], [-1.0]], paths, axis=1)
        held = action.holding.mode
        _, forced = self.reach.best_from(
            k, np.zeros((self.value_rows, paths)), held, action.level - loss, least, most, dear_both_ways
        )
        extra = action.move - forced
        return np.where(np.abs(extra) > 10 * self._slack, np.sign(extra), 0).astype(int)

    def level_profit(
        self, continuation: np.ndarray, holding: Holding, regime: np.ndarray
    ) -> np.ndarray | float:
        """P (start, path) of these regimes at the holding's levels, from rows (row, path) like C's."""
        if not self.has_level_profit:
            return 0.0
        assert isinstance(holding, StockHolding)
        rows = self._level_profits(continuation)
        among = StockHolding(regime, holding.level, holding.cell, holding.share, rows.shape[1])
        return among.pick(rows.reshape(-1, rows.shape[2]))

    def _level_profits(self, continuation: np.ndarray) -> np.ndarray:
        """P (regime, level and then the initial level, point), from the last rows."""
        rows = continuation[self.value_rows - len(self.modes) :].reshape(
            len(self.problem.regimes), len(self.levels) + 1, -1
        )
        return np.asarray(rows - rows[:, -1:])

    def _terminal_at(self, points: Points, regime: np.ndarray) -> np.ndarray:
        scope, gains = points.scope(self.problem.horizon), np.zeros(regime.shape)
        for j in np.unique(regime).tolist():
            gains = np.where(regime == j, scope.checked(self.problem.regimes[j].terminal), gains)
        return gains

    def _rows(self) -> Modes:
        modes, size = self.regime_modes, len(self.levels)
        mode = np.repeat(np.arange(len(modes)), size)
        if self.has_level_profit:
            mode = np.append(mode, np.repeat(np.arange(len(self.problem.regimes)), size + 1))
        return Modes(
            modes.regime[mode], modes.used[mode], modes.locked[mode], modes.target[mode], modes.floor[mode]
        )
