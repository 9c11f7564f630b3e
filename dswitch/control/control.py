"""What the operator holds, what it may choose, and how a choice changes what it holds."""

from typing import NamedTuple

import numpy as np

from dswitch.control.choice import Decision, switch
from dswitch.control.costs import Costs
from dswitch.control.hindsight import Hindsight
from dswitch.control.modes import Modes
from dswitch.errors import InputError
from dswitch.problem.model import Problem
from dswitch.process.points import Points


class Holding(NamedTuple):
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

    def cost(self, costs: Costs) -> np.ndarray:
        return costs.paid(self.origin, self.regime)


class Control:
    """The choices of a problem whose horizon has `dates` intervals between decisions."""

    def __init__(self, problem: Problem, dates: int) -> None:
        self.problem, self.modes = problem, Modes.of(problem, dates)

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
        continuation = np.maximum(continuation, self.modes.floor[:, None])
        if not np.isfinite(continuation.sum()):
            raise InputError(
                f"The value is NaN or infinite at t = {t:.4g}. A profit, gain or cost overflows, "
                "a drift explodes, or the store has lost chunks. "
                "Rescale the problem, bound its states, or solve it again."
            )
        return self.switch(continuation, points, t)

    def start(self, regimes: np.ndarray, paths: int) -> Holding:
        """What is held at time 0 by an operator who starts in each of the regimes."""
        return Holding(np.repeat(regimes[:, None], paths, axis=1))

    def act(self, holding: Holding, decision: Decision, may_switch: bool = True) -> Action:
        """Follow a decision that was made on the paths' points."""
        origin = self.modes.regime[holding.mode]
        regime = holding.pick(decision.policy) if may_switch else origin
        return Action(origin, regime, Holding(self.modes.target[holding.mode, regime]))

    def hindsight(self, regimes: np.ndarray, initial: np.ndarray) -> Hindsight:
        return Hindsight(self.modes, regimes, initial)
