"""The state in its stepping coordinates y (the logarithm of a log state), under every regime."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dswitch.problem.coefficients import Scope
from dswitch.problem.model import Problem
from dswitch.process.clock import Clock
from dswitch.process.diffusion import Coordinates, Motion
from dswitch.process.timeline import Timeline
from dswitch.process.turning import may_turn


class Dynamics(Coordinates):
    """With `euler`, the paper's: Euler steps, in the coordinates that the problem declares.

    Otherwise a state whose volatility vanishes at zero is known to stay positive, and is stepped in
    logs if its volatility is proportional to it.
    """

    def __init__(self, problem: Problem, euler: bool = False) -> None:
        clock = Clock(problem)
        log, low = [state.log for state in problem.states], [state.low for state in problem.states]
        shifts = np.array([[0], [0.5], [-0.5]])
        trials = [np.clip(s.initial + shifts * (abs(s.initial) or 1), s.low, s.high) for s in problem.states]
        for a, state in enumerate(problem.states):
            if not (euler or state.log) and state.initial >= 0:
                positive, log[a] = _behaviour_at_zero(problem, clock, a, trials)
                low[a] = max(low[a], 0.0) if positive else low[a]
        super().__init__(problem, clock, log, low, euler)
        kinds = [(regime.drift, regime.volatility) for regime in problem.regimes]
        distinct = list(dict.fromkeys(kinds))
        self.motion_of = np.array([distinct.index(kind) for kind in kinds])
        self.motions = [Motion(self, problem.regimes[kinds.index(kind)]) for kind in distinct]
        self.noisy = np.any([motion.noisy for motion in self.motions], axis=0)
        self.noises = max(motion.noises for motion in self.motions)
        jumping = any(may_turn(cost, problem.names, "t") for cost in problem.costs.values())
        self._has_windows = not (euler or problem.decisions) and (jumping or len(clock.breaks) > 0)

    @property
    def controlled(self) -> bool:
        return len(self.motions) > 1

    @property
    def log_names(self) -> list[str]:
        return [name for name, log in zip(self.problem.state_names, self.log, strict=True) if log]

    @property
    def exact_in_time(self) -> bool:
        """Whether a step between two decisions gains nothing from being divided."""
        steady = not any(regime.profit.uses for regime in self.problem.regimes)
        return steady and all(motion.exact for motion in self.motions)

    def timeline(self, steps: int, halvings: int = 0) -> Timeline:
        """About so many steps, each then halved so many times.

        With free switching, there is a date wherever a coefficient jumps in time. `min_stay` is counted in
        dates, so with it the steps stay equal, or nearly so if a cost has a window whose edges need dates.
        """
        problem, breaks = self.problem, self.clock.breaks.tolist()
        if problem.decisions:
            return Timeline.even(problem.horizon, steps << halvings)
        if not any(0 < regime.min_stay < problem.horizon for regime in problem.regimes):
            return Timeline.through(breaks, problem.horizon, steps).halved(halvings)
        has_windows = any("t" in cost.uses for cost in problem.costs.values())
        return Timeline.nudged(breaks if has_windows else [], problem.horizon, steps << halvings)

    def switching_times(self, t: float) -> list[float]:
        """The times at which a switch on the date t may be made, with t last."""
        return self.clock.sides(t) if self._has_windows else [t]

    def rate(self, reach: np.ndarray | None = None) -> float:
        """The inverse of the shortest time scale, at distances `reach` from the initial state."""
        return max(abs(self.problem.discount), *(motion.rate(reach) for motion in self.motions))


class Points:
    """A block of points, one array for each state, on which each coefficient is evaluated once."""

    def __init__(self, dynamics: Dynamics, y: Sequence[Any] | np.ndarray, kinks: bool = False) -> None:
        self.dynamics, self.y, self._kinks = dynamics, y, kinks
        self.shape = y.shape[1:] if isinstance(y, np.ndarray) else np.broadcast(0, *y).shape
        self._scopes: dict[float, Scope] = {}

    @cached_property
    def x(self) -> list[Any]:
        return self.dynamics.to_user(self.y)

    def scope(self, t: float) -> Scope:
        t = t if self.dynamics.clock.timed else 0.0
        if t not in self._scopes:
            self._scopes = {t: self.dynamics.problem.scope(t, self.x)}
            self._scopes[t].kinks = {} if self._kinks else None
        return self._scopes[t]


def _behaviour_at_zero(problem: Problem, clock: Clock, a: int, trials: list[np.ndarray]) -> tuple[bool, bool]:
    """Whether state `a` cannot fall below zero, and whether it is geometric.

    `trials` has a few values for each of the other states.
    """
    state = problem.states[a]
    if not any(state.name in regime.volatility[a].uses for regime in problem.regimes):
        return False, False
    own = (state.initial or 1.0) * np.array([0, 1e-12, 0.03, 0.5, 1, 2, 30])
    x = [*trials[:a], own, *trials[a + 1 :]]
    times = clock.probes()
    scope = problem.scope(times[:, None, None] if clock.timed else 0.0, x)
    shape = (len(times), 3, len(own))
    drift = np.concatenate([np.broadcast_to(scope[r.drift[a]], shape) for r in problem.regimes])
    volatility = np.concatenate([np.broadcast_to(scope[r.volatility[a]], shape) for r in problem.regimes])
    known = np.isfinite(drift[..., 4] + volatility[..., 4])
    drift, volatility = drift[known], volatility[known]
    if not (known.any() and (volatility[:, 0] == 0).all()) or (drift[:, 0] < 0).any():
        return False, False
    growth, relative = np.abs(drift[:, 1:] / own[1:]), volatility[:, 1:] / own[1:]
    tame = growth[:, 0] <= 100 * (growth[:, 2:5].max(axis=1) + 1 / problem.horizon)
    geometric = tame.all() and np.allclose(relative, relative[:, :1], rtol=1e-9, atol=0)
    return True, bool(geometric and 0 < state.initial < math.inf)
