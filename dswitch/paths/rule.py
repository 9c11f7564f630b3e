"""A solved problem as a function: the value and the choice at any decision date and state."""

from typing import NamedTuple

import numpy as np

from dswitch.errors import InputError
from dswitch.paths.walker import Walker
from dswitch.process.dynamics import Dynamics, Points
from dswitch.switching import Costs, Modes, switch, terminal_gains


class Decision(NamedTuple):
    """Arrays (mode, point)."""

    continuation: np.ndarray
    value: np.ndarray
    policy: np.ndarray
    costs: Costs


class Rule:
    """It keeps the dates that it last read, so each task works on a shallow copy of its own.

    `walker` has the true dynamics, and `space` the coordinates in which the method worked.
    """

    kinks = False  # whether points should note the arguments of their kinks
    batch = 2**14  # points that are best evaluated at once

    def __init__(self, walker: Walker, space: Dynamics) -> None:
        self.walker, self.space, self.dynamics = walker, space, walker.dynamics
        self.modes = Modes.of(self.dynamics.problem, walker.dates)

    def fitted(self, k: int, points: Points) -> np.ndarray:
        """The continuation value (mode, point) before the horizon, on points in `space`."""
        raise NotImplementedError

    def strays(self, k: int, points: Points) -> np.ndarray:
        """Which points, in `space`, are beyond where the solution was computed."""
        raise NotImplementedError

    def scan(self, k: int, axis: int) -> np.ndarray:
        """Rising coordinates in `space` that span the solution on one axis, as finely as it was computed."""
        raise NotImplementedError

    def in_space(self, points: Points) -> Points:
        if points.dynamics.log == self.space.log:
            return points
        return Points(self.space, self.space.from_user(points.x), self.kinks)

    def at(self, k: int, points: Points, continuation: np.ndarray | None = None) -> Decision:
        if continuation is None and k == self.walker.dates:
            continuation = terminal_gains(self.modes, points)
        elif continuation is None:
            continuation = self.fitted(k, self.in_space(points))
        return settle(self.modes, continuation, points, self.walker.time(k))


def settle(modes: Modes, continuation: np.ndarray, points: Points, t: float) -> Decision:
    continuation = np.maximum(continuation, modes.floor[:, None])
    if not np.isfinite(continuation.sum()):
        raise InputError(
            f"The value is NaN or infinite at t = {t:.4g}. A profit, gain or cost overflows, "
            "a drift explodes, "
            "or the store has lost chunks. Rescale the problem, bound its states, or solve it again."
        )
    costs = Costs.at(points, t)
    return Decision(continuation, *switch(modes, continuation, costs), costs)
