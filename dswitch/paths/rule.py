"""A solved problem as a *decision rule*: the value and the choice at any decision date and state.

The policy tools know a result only through this, whichever method made it.
"""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

from dswitch.control.choice import Decision
from dswitch.paths.walker import Walker
from dswitch.process.dynamics import Dynamics
from dswitch.process.points import Points
from dswitch.runtime.plan import Plan


class Rule(ABC):
    """It keeps the dates that it last read, so each task works on a shallow copy of its own.

    Attributes:
        walker: Takes paths by the problem's true dynamics.
        averaging: The same for the dual's expectations, which need no path's own profit.
        space: The coordinates in which the method worked. The paper's schemes have their own.
        reads_kink_arguments: Whether its points must record the arguments of their kinks.
        batch: How many points are best evaluated at once.
        inner_growth: How many times the usual samples each of the dual's expectations should take.
        first_date_with_grid: Before this date, the rule knows the initial state alone.
    """

    reads_kink_arguments = False
    batch = 2**14
    inner_growth = 1
    first_date_with_grid = 0

    def __init__(self, walker: Walker, space: Dynamics) -> None:
        self.walker, self.space, self.dynamics = walker, space, walker.dynamics
        self.averaging, self.control = walker, walker.control
        self.modes = self.control.modes

    @abstractmethod
    def continuation(self, k: int, points: Points) -> np.ndarray:
        """The continuation value (mode, point) at a date before the horizon, on points in `space`."""

    @abstractmethod
    def out_of_range(self, k: int, points: Points) -> np.ndarray:
        """Which points, in `space`, are beyond where the solution was computed."""

    @abstractmethod
    def scan(self, k: int, axis: int) -> np.ndarray:
        """Rising coordinates in `space` that span the solution on one axis, as finely as it was computed."""

    def points(self, y: np.ndarray, space: Dynamics | None = None) -> Points:
        """Points (axis, point) that the rule can be asked at: in the true stepping coordinates, or
        in `space`."""
        return Points(space or self.dynamics, y, self.reads_kink_arguments)

    def in_space(self, points: Points) -> Points:
        if points.dynamics.log == self.space.log:
            return points
        return self.points(self.space.from_user(points.x), self.space)

    def at(self, k: int, points: Points, continuation: np.ndarray | None = None) -> Decision:
        """The decision at date k. Give the continuation value on these points if it is known already."""
        if continuation is None and k == self.walker.dates:
            continuation = self.control.terminal_gains(points)
        elif continuation is None:
            continuation = self.continuation(k, self.in_space(points))
        return self.control.decide(continuation, points, self.walker.time(k))


class SolvedMethod(Protocol):
    """The part of a result that only the method which made it can read."""

    @property
    def space(self) -> Dynamics:
        """As in `Rule`."""

    @property
    def flat_states(self) -> list[str]:
        """The states along which the result has a single point."""

    @property
    def has_slopes(self) -> bool:
        """Whether the rule at date 0 is smooth enough, around the initial state, to be differentiated."""

    @property
    def has_every_date(self) -> bool:
        """Whether `rule` serves every decision date, even those that `value` and `policy` lack."""

    def is_whole(self) -> bool:
        """False if the user has sliced the dataset, which the rule indexes by position."""

    def rule(self, walker: Walker) -> Rule:
        """The rule at the decision dates that the result holds."""

    def plan_with_every_date(self, walker: Walker) -> Plan:
        """A plan that gives the same solution, and holds all of its decision dates."""
