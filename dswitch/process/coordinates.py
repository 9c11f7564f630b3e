"""The coordinates in which the state is stepped."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dswitch.numerics.linear import exponential
from dswitch.problem.model import Problem
from dswitch.process.clock import Clock

Values = Any
"""A coefficient's values on some points: an array that broadcasts to their shape, or one number."""
States = Sequence[Values] | np.ndarray
"""Values for each state."""


class Coordinates:
    """The *stepping coordinates* y: the logarithm of each state that `log` marks, and otherwise the state x.

    `origin` is the initial state in them, and `low` and `high` are the limits.
    """

    def __init__(self, problem: Problem, clock: Clock, log: list[bool], low: list[float]) -> None:
        self.problem, self.clock, self.log = problem, clock, log
        self.origin = self.from_user([state.initial for state in problem.states])
        self.low, self.high = self.from_user(low), self.from_user([state.high for state in problem.states])

    def to_user(self, y: States) -> list[Values]:
        are_paths = isinstance(y, np.ndarray) and y.ndim == 2  # long rows, for which our own exp is faster
        if are_paths and all(self.log):
            x = list(exponential(np.ravel(y)).reshape(np.shape(y)))
        else:
            exp = exponential if are_paths else np.exp
            x = [exp(part) if log else part for log, part in zip(self.log, y, strict=True)]
        for a, state in enumerate(self.problem.states):
            if self.log[a] and (state.low > 0 or state.high < math.inf):  # exp(log(limit)) may miss the limit
                below_top = np.where(y[a] >= self.high[a], state.high, x[a])
                x[a] = np.where(y[a] <= self.low[a], max(state.low, 0), below_top)
        return x

    def from_user(self, x: States) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.array(
                [np.log(np.maximum(v, 0)) if log else v for log, v in zip(self.log, x, strict=True)], float
            )
