"""Switching costs on a block of points, in the form that the kernels read."""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from dswitch.problem.coefficients import Coefficient
from dswitch.process.points import Points


class Costs(NamedTuple):
    """The cost of going from regime i to j is fixed[i, j] if row[i, j] < 0, and else varying[row[i, j]]."""

    fixed: np.ndarray  # (regime, regime)
    row: np.ndarray  # (regime, regime)
    varying: np.ndarray  # (row, point), for the costs that depend on the state

    @classmethod
    def at(cls, points: Points, t: float) -> "Costs":
        """The costs of a switch at time t.

        With free switching, the owner may act an instant before or after a cost jumps. So at such a time
        each cost is the least of the three, whether a window is written with `<` or with `<=`.
        """
        dynamics, shape = points.dynamics, points.shape
        problem, q = dynamics.problem, len(dynamics.problem.regimes)
        scopes = [points.scope(side) for side in dynamics.switching_times(t)]
        fixed, row = np.zeros((q, q)), np.full((q, q), -1)
        rows: dict[Coefficient, int] = {}
        varying_values = {}
        for pair, cost in problem.costs.items():
            if (constant := cost.constant) is not None and constant > -math.inf:
                fixed[pair] = constant
                continue
            value = reduce(np.minimum, [scope.checked(cost, may_forbid=True) for scope in scopes])
            if np.ndim(value):
                row[pair] = rows.setdefault(cost, len(rows))
                varying_values[row[pair]] = value
            else:
                fixed[pair] = value
        varying = np.empty((len(rows), *shape))
        for r, value in varying_values.items():
            varying[r] = value
        return cls(fixed, row, varying.reshape(len(rows), math.prod(shape)))

    def paid(self, origin: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The cost at each point (the last axis) of that point's own switch."""
        cost, row = self.fixed[origin, target], self.row[origin, target]
        if len(self.varying):
            cost = np.where(row < 0, cost, self.varying[row, np.arange(self.varying.shape[1])])
        return cost
