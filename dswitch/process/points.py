"""Points of the state space, on which coefficients are evaluated."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dswitch.problem.coefficients import Scope
from dswitch.process.coordinates import States

if TYPE_CHECKING:
    from dswitch.process.dynamics import Dynamics


class Points:
    """A block of points. Each coefficient is evaluated on them once, for the time that was last asked for.

    Args:
        dynamics: Whose stepping coordinates they are in.
        y: An array (axis, *points), or one array for each state, which broadcast together.
        record_kink_arguments: Keep the arguments of each min, max and comparison, for the tree's features.
    """

    def __init__(self, dynamics: "Dynamics", y: States, record_kink_arguments: bool = False) -> None:
        self.dynamics, self.y, self._records = dynamics, y, record_kink_arguments
        self.shape = y.shape[1:] if isinstance(y, np.ndarray) else np.broadcast(0, *y).shape
        self.level: np.ndarray | None = None
        self._scopes: dict[float, Scope] = {}

    @cached_property
    def x(self) -> list[np.ndarray]:
        """Each state in the user's units."""
        return self.dynamics.to_user(self.y)

    def with_level(self, level: np.ndarray) -> "Points":
        """The same points with a stock at these levels, which may add axes to their shape."""
        found = Points(self.dynamics, self.y)
        found.x, found.level, found.shape = self.x, level, np.broadcast_shapes(level.shape, self.shape)
        return found

    def scope(self, t: float) -> Scope:
        """The value of every name and coefficient on the points, at time t."""
        t = t if self.dynamics.clock.time_dependent else 0.0
        if t not in self._scopes:
            self._scopes = {t: self.dynamics.problem.scope(t, self.x, self.level)}
            self._scopes[t].kinks = {} if self._records else None
        return self._scopes[t]
