"""The profit earned during one step, by the trapezoid rule: start * F(y) + end * F(y').

Here y' is y with its noisy states at the end of the step. F is the profit rate, averaged over the step's
times and along the path of the states that have no noise. Those are left out of the trapezoid because
profits often stop dead where they reach a limit (a full store), and a trapezoid would pay for half of the
last step only.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dswitch.process.clock import Pieces
from dswitch.process.coordinates import Values
from dswitch.process.points import Points

if TYPE_CHECKING:
    from dswitch.process.dynamics import Dynamics

_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)  # the two-point rule on [0, 1]
_SERIES_BELOW = 1e-3  # discount * h, under which the closed form loses digits


class Weights(NamedTuple):
    """Of F at the two ends of a step, in the money of its start."""

    start: float
    end: float


class Earnings:
    def __init__(self, dynamics: "Dynamics") -> None:
        self.dynamics, self.problem = dynamics, dynamics.problem
        self._deterministic_axes: dict[int, list[int]] = {}

    def weights(self, h: float) -> Weights:
        """The integrals over the step of e^(-rs) (1 - s / h) and of e^(-rs) s / h."""
        x = self.problem.discount * h
        if abs(x) < _SERIES_BELOW:
            return Weights(
                h * (1 / 2 - x / 6 + x**2 / 24 - x**3 / 120), h * (1 / 2 - x / 3 + x**2 / 8 - x**3 / 30)
            )
        end = (-math.expm1(-x) - x * math.exp(-x)) / x**2
        return Weights(h * (-math.expm1(-x) / x - end), h * end)

    def deterministic_axes(self, regime: int) -> list[int]:
        """The axes that the regime's profit depends on, and that move without noise."""
        if regime not in self._deterministic_axes:
            self._deterministic_axes[regime] = self._find_deterministic_axes(regime)
        return self._deterministic_axes[regime]

    def _find_deterministic_axes(self, regime: int) -> list[int]:
        own = self.problem.regimes[regime]
        return [
            a
            for a, state in enumerate(self.problem.states)
            if state.name in own.profit.uses
            and own.volatility[a].constant == 0
            and own.drift[a].constant != 0
            and not self.dynamics.jumps.moved[a]
        ]

    def rate(self, points: Points, regime: int, t: float, h: float, at_end: bool = False) -> Values:
        """F on the points, for the step from t to t + h.

        Where the profit jumps during the step, each piece counts for more at the nearer end of the step, so
        that a short spike is paid on the state as it is then. `at_end` says which end the points are at.
        """
        profit, pieces = self.problem.regimes[regime].profit, self._pieces(regime, t, h)
        axes = self.deterministic_axes(regime)
        if not axes and len(pieces) == 1:
            return points.scope(pieces[0][0]).checked(profit)
        if len(pieces) > 1:
            pieces = [
                (when, 2 * share * (when - t if at_end else t + h - when) / h) for when, share in pieces
            ]
        route = self._route(points, regime, axes, t, h) if axes else [(points, 1.0)]
        return sum(
            share * part * at.scope(when).checked(profit) for at, part in route for when, share in pieces
        )

    def ends_differ(self, regime: int, t: float, h: float) -> bool:
        """Whether F is another function at the end of this step than at its start."""
        return len(self._pieces(regime, t, h)) > 1

    def _pieces(self, regime: int, t: float, h: float) -> Pieces:
        return (
            self.dynamics.clock.pieces(t, h)
            if "t" in self.problem.regimes[regime].profit.uses
            else [(t, 1.0)]
        )

    def _route(
        self, points: Points, regime: int, axes: list[int], t: float, h: float
    ) -> list[tuple[Points, Values]]:
        """Gauss points and their weights along the path of the axes, before and after it meets a limit."""
        dynamics, y = self.dynamics, list(points.y)
        motion, pieces = dynamics.motions[dynamics.motion_of[regime]], dynamics.clock.pieces(t, h)
        early = motion.coefficients(pieces, y, axes)[0]
        ahead = list(y)
        for a, drift in zip(axes, early, strict=True):
            ahead[a] = y[a] + h * drift
        late = motion.coefficients(pieces, motion.inside(ahead), axes)[0]
        unhindered: Values = 1.0  # the share of the step before any of the axes meets a limit
        for a, first, last in zip(axes, early, late, strict=True):
            if motion.limited[a]:
                move = h * (first + last) / 2
                distance = np.where(move > 0, motion.high[a] - y[a], y[a] - motion.low[a])
                with np.errstate(all="ignore"):
                    unhindered = np.fmin(unhindered, np.where(distance > 0, distance / np.abs(move), 1.0))
        spans = [(0.0, unhindered)]
        if motion.limited[axes].any():
            spans.append((unhindered, 1 - unhindered))
        route = []
        for begin, length in spans:
            for node in _GAUSS:
                share, at = begin + node * length, list(y)
                for a, first, last in zip(axes, early, late, strict=True):
                    position = y[a] + h * share * (first + share / 2 * (last - first))
                    at[a] = np.clip(position, motion.low[a], motion.high[a])
                on_route = Points(dynamics, at)
                route.append(
                    (on_route if points.level is None else on_route.with_level(points.level), length / 2)
                )
        return route
