"""What the operator holds, what it may choose, and how a choice changes what it holds."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dswitch.control.choice import Decision, switch
from dswitch.control.costs import Costs
from dswitch.control.modes import Modes
from dswitch.errors import InputError
from dswitch.problem.model import Problem
from dswitch.process.points import Points


@dataclass(frozen=True)
class Holding:
    """What is held on each path, by (starting regime, path)."""

    mode: np.ndarray

    def pick(self, values: np.ndarray) -> np.ndarray:
        """From values (mode, path), those of what is held."""
        return np.asarray(values[self.mode, np.arange(self.mode.shape[1])])


class Action(NamedTuple):
    """What is done at one date on each path, by (starting regime, path)."""

    origin: np.ndarray  # the regime before the switch
    regime: np.ndarray  # and after it
    holding: Holding  # what is held until the next date
    # With a stock: its level before the move, the move, and what the rule takes the choice to be worth.
    level: np.ndarray | None = None
    move: np.ndarray | None = None
    value: np.ndarray | None = None

    def repeated(self, times: int) -> "Action":
        """The same choices, for so many copies of the paths side by side. The holding is left as it is."""
        level, move = (None if part is None else np.tile(part, times) for part in (self.level, self.move))
        return Action(np.tile(self.origin, times), np.tile(self.regime, times), self.holding, level, move)


class Control:
    """The choices of a problem whose horizon has `dates` intervals between decisions.

    Attributes:
        modes: One for each row of values. A stock has more rows than `regime_modes`.
        feasible_starts: The regimes from which a stock's limits can be met.
        saved_dims: The dimensions, with their sizes, that stand for the rows in the result.
    """

    saved_names: tuple[str, ...] = ("value", "policy")

    def __init__(self, problem: Problem, dates: int) -> None:
        assert problem.stock is None, "a stock needs a StockControl"
        self.problem, self.dates = problem, dates
        self.modes = self.regime_modes = Modes.of(problem, dates)
        self.feasible_starts = np.arange(len(problem.regimes))
        self.saved_dims = {"regime": len(problem.regimes)}

    @property
    def level_count(self) -> int | None:
        """The size of a stock's grid."""
        return None if self.problem.stock is None else self.saved_dims[self.problem.stock.name]

    def under(self, problem: Problem) -> "Control":
        """For a problem that allows the same choices."""
        found = copy.copy(self)
        found.problem = problem
        return found

    def terminal_gains(self, points: Points) -> np.ndarray:
        """The continuation value (mode, *points) at the horizon."""
        scope, gains = points.scope(self.problem.horizon), np.empty((len(self.modes), *points.shape))
        for m, regime in enumerate(self.modes.regime):
            gains[m] = scope.checked(self.problem.regimes[regime].terminal)
        return gains

    def switch(self, continuation: np.ndarray, points: Points, t: float) -> Decision:
        """The best choice from each mode, given the continuation value (mode, *points)."""
        return switch(self.modes, continuation, Costs.at(points, t))

    def decide(self, continuation: np.ndarray, points: Points, t: float) -> Decision:
        """As `switch`, for a fitted continuation (mode, point). That is checked, and raised to its floor."""
        continuation = self._raised_to_floor(continuation)
        if not np.isfinite(continuation.sum()):
            raise InputError(
                f"The value is NaN or infinite at t = {t:.4g}. A profit, gain or cost overflows, "
                "a drift explodes, or the store has lost chunks. "
                "Rescale the problem, bound its states, or solve it again."
            )
        return self.switch(continuation, points, t)

    def _raised_to_floor(self, continuation: np.ndarray) -> np.ndarray:
        return np.asarray(np.maximum(continuation, self.modes.floor[:, None]))

    def start(self, regimes: np.ndarray, paths: int) -> Holding:
        """What is held at time 0 by an operator who starts in each of the regimes."""
        return Holding(np.repeat(regimes[:, None], paths, axis=1))

    def act(self, holding: Holding, decision: Decision, may_switch: bool = True) -> Action:
        """Follow a decision that was made on the paths' points."""
        origin = self.modes.regime[holding.mode]
        regime = holding.pick(decision.policy) if may_switch else origin
        return Action(origin, regime, Holding(self.modes.target[holding.mode, regime]))

    def saved(self, k: int, decision: Decision, part: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
        """The arrays `saved_names` of date k. `part` takes the points that are kept from rows of values."""
        return [part(rows)[self.modes.starting] for rows in (decision.value, decision.policy)]

    def profit(
        self, action: Action, k: int, by_regime: np.ndarray, by_level: np.ndarray | None
    ) -> np.ndarray:
        """What the action earns until the next date, from each regime's profit as a `Walker` gives it."""
        return np.asarray(by_regime[action.regime, np.arange(by_regime.shape[1])])

    def payment(self, action: Action, points: Points, k: int, t: float) -> np.ndarray:
        """What the action brings at date k itself, on any points: its cash less its cost, and at
        last the gain."""
        paid = Costs.at(points, t).paid(action.origin, action.regime)
        if k < self.dates:
            return -paid
        return np.asarray(self.terminal_gains(points)[action.regime, np.arange(points.shape[0])] - paid)

    def profit_levels(self, k: int) -> np.ndarray | None:
        """If a profit depends on a stock, the levels (level, 1) at which the last rows of C keep it."""
        return None
