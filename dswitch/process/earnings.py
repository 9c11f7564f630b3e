"""The profit earned during one step.

It is start * F(y) + end * F(y'), where y' is y with its noisy states at the end of the step. F is the
profit rate averaged over the step's times and along the path of the states that have no noise. Those
are left out of the trapezoid because profits often stop dead where they reach a limit (a full store),
and a trapezoid would pay for half of the last step only.
"""

import math
from typing import Any

import numpy as np

from dswitch.process.dynamics import Dynamics, Points

_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)


def trapezoid(dynamics: Dynamics, h: float) -> tuple[float, float]:
    """The weights `start` and `end`, discount included. The paper's rule has the start alone."""
    x = dynamics.problem.discount * h
    if dynamics.euler:
        return h, 0.0
    if abs(x) < 1e-3:
        return h * (1 / 2 - x / 6 + x**2 / 24 - x**3 / 120), h * (1 / 2 - x / 3 + x**2 / 8 - x**3 / 30)
    end = (-math.expm1(-x) - x * math.exp(-x)) / x**2
    return h * (-math.expm1(-x) / x - end), h * end


def carried(dynamics: Dynamics, regime: int) -> list[int]:
    """The axes along whose path the regime's profit is averaged."""
    problem = dynamics.problem
    own = problem.regimes[regime]
    return [
        a
        for a, state in enumerate(problem.states)
        if state.name in own.profit.uses and own.volatility[a].constant == 0 and own.drift[a].constant != 0
        and not dynamics.euler
    ]  # fmt: skip


def profit_rate(points: Points, regime: int, t: float, h: float, at_end: bool = False) -> Any:
    """F on the points, for the step from t to t + h.

    Where the profit jumps during the step, each piece counts for more at the nearer end of the step, so
    that a short spike is paid on the state as it is then. `at_end` says which end the points are at.
    """
    dynamics = points.dynamics
    profit = dynamics.problem.regimes[regime].profit
    pieces = dynamics.clock.pieces(t, h) if "t" in profit.uses and not dynamics.euler else [(t, 1.0)]
    axes = carried(dynamics, regime)
    if not axes and len(pieces) == 1:
        return points.scope(pieces[0][0]).checked(profit)
    if len(pieces) > 1:
        pieces = [(when, 2 * share * (when - t if at_end else t + h - when) / h) for when, share in pieces]
    route = _route(points, regime, axes, t, h) if axes else [(points, 1.0)]
    return sum(share * part * at.scope(when).checked(profit) for at, part in route for when, share in pieces)


def ends_differ(dynamics: Dynamics, regime: int, t: float, h: float) -> bool:
    """Whether F is another function at the end of this step than at its start."""
    timed = "t" in dynamics.problem.regimes[regime].profit.uses and not dynamics.euler
    return timed and len(dynamics.clock.pieces(t, h)) > 1


def _route(points: Points, regime: int, axes: list[int], t: float, h: float) -> list[tuple[Points, Any]]:
    """Quadrature points along the path of the carried axes, apart before and after it meets a limit."""
    dynamics, y = points.dynamics, list(points.y)
    motion, pieces = dynamics.motions[dynamics.motion_of[regime]], dynamics.clock.pieces(t, h)
    early = motion.coefficients(pieces, y, axes)[0]
    ahead = list(y)
    for a, drift in zip(axes, early, strict=True):
        ahead[a] = y[a] + h * drift
    late = motion.coefficients(pieces, motion.inside(ahead), axes)[0]
    free: Any = 1.0
    for a, first, last in zip(axes, early, late, strict=True):
        if motion.limited[a]:
            move = h * (first + last) / 2
            room = np.where(move > 0, motion.high[a] - y[a], y[a] - motion.low[a])
            with np.errstate(all="ignore"):
                free = np.fmin(free, np.where(room > 0, room / np.abs(move), 1.0))
    spans = [(0.0, free)] + ([(free, 1 - free)] if motion.limited[axes].any() else [])
    route = []
    for begin, length in spans:
        for node in _GAUSS:
            share, at = begin + node * length, list(y)
            for a, first, last in zip(axes, early, late, strict=True):
                at[a] = np.clip(
                    y[a] + h * share * (first + share / 2 * (last - first)), motion.low[a], motion.high[a]
                )
            route.append((Points(dynamics, at), length / 2))
    return route
