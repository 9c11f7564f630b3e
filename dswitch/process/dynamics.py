"""How the state moves, under every regime."""

import copy
import math

import numpy as np

from dswitch.problem.model import Problem, Regime
from dswitch.process.clock import Clock
from dswitch.process.coordinates import Coordinates
from dswitch.process.diffusion import Motion
from dswitch.process.earnings import Earnings
from dswitch.process.timeline import Timeline
from dswitch.process.turning import may_turn

# Multiples of a state's initial value, at which its drift and volatility are tried.
_MULTIPLES = np.array([0, 1e-12, 0.03, 0.5, 1, 2, 30])
_ZERO, _TINY, _ORDINARY, _INITIAL = 0, 1, slice(3, 6), 4
_TAME = 100  # growth near zero may be this many times the ordinary, for the state to be stepped in logs


class Dynamics(Coordinates):
    """A problem's state, with its steps and their profit as the tuned schemes take them.

    Attributes:
        motions: Each different way in which a regime moves the state.
        motion_of: For each regime, the index of its motion.
        has_volatility: For each axis, whether it has noise in any regime.
        n_normals: The most independent normals that a step takes.
    """

    def __init__(self, problem: Problem) -> None:
        clock = Clock(problem)
        super().__init__(problem, clock, *self._logs_and_floors(problem, clock))
        kinds = [(regime.drift, regime.volatility) for regime in problem.regimes]
        distinct = list(dict.fromkeys(kinds))
        self.motion_of = np.array([distinct.index(kind) for kind in kinds])
        self.motions = [self._motion(problem.regimes[kinds.index(kind)]) for kind in distinct]
        self.has_volatility = np.any([motion.has_volatility for motion in self.motions], axis=0)
        self.n_normals = max(motion.n_normals for motion in self.motions)
        self.earnings = self._earnings()
        jumping = any(may_turn(cost, problem.names, "t") for cost in set(problem.costs.values()))
        self._has_windows = not problem.decisions and (jumping or len(clock.breaks) > 0)

    @property
    def controlled(self) -> bool:
        """Whether the regime drives the state."""
        return len(self.motions) > 1

    @property
    def log_names(self) -> list[str]:
        return [name for name, log in zip(self.problem.state_names, self.log, strict=True) if log]

    @property
    def exact_in_time(self) -> bool:
        """Whether a step between two decisions gains nothing from being divided."""
        varying = {"t", *self.problem.state_names}
        constant_profits = not any(regime.profit.uses & varying for regime in self.problem.regimes)
        return constant_profits and all(motion.exact for motion in self.motions)

    def for_problem(self, problem: Problem, same_motions: bool) -> "Dynamics":
        """In the same coordinates and on the same clock, for a problem whose curves differ a little."""
        found = copy.copy(self)
        found.problem = problem
        found.earnings = found._earnings()
        if not same_motions:
            found.motions = [found._motion(motion.regime) for motion in self.motions]
        return found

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

    @staticmethod
    def _logs_and_floors(problem: Problem, clock: Clock) -> tuple[list[bool], list[float]]:
        """Which states are stepped in logs, and each one's lower limit.

        A state whose volatility vanishes at zero is known to stay positive. It is stepped in logs if its
        volatility is proportional to it.
        """
        log, low = [state.log for state in problem.states], [state.low for state in problem.states]
        shifts = np.array([[0], [0.5], [-0.5]])
        trials = [np.clip(s.initial + shifts * (abs(s.initial) or 1), s.low, s.high) for s in problem.states]
        for a, state in enumerate(problem.states):
            if not state.log and state.initial >= 0:
                is_positive, log[a] = _behaviour_at_zero(problem, clock, a, trials)
                low[a] = max(low[a], 0.0) if is_positive else low[a]
        return log, low

    def _motion(self, regime: Regime) -> Motion:
        return Motion(self, regime)

    def _earnings(self) -> Earnings:
        return Earnings(self)


def _behaviour_at_zero(problem: Problem, clock: Clock, a: int, trials: list[np.ndarray]) -> tuple[bool, bool]:
    """Whether state `a` cannot fall below zero, and whether it is geometric.

    `trials` has a column of a few values for each of the other states.
    """
    state = problem.states[a]
    if not any(state.name in regime.volatility[a].uses for regime in problem.regimes):
        return False, False
    own, times = (state.initial or 1.0) * _MULTIPLES, clock.probes()
    scope = problem.scope(
        times[:, None, None] if clock.time_dependent else 0.0, [*trials[:a], own, *trials[a + 1 :]]
    )
    shape = (len(times), len(trials[a]), len(own))
    drift = np.concatenate([np.broadcast_to(scope[r.drift[a]], shape) for r in problem.regimes])
    volatility = np.concatenate([np.broadcast_to(scope[r.volatility[a]], shape) for r in problem.regimes])
    is_defined = np.isfinite(drift[..., _INITIAL] + volatility[..., _INITIAL])
    drift, volatility = drift[is_defined], volatility[is_defined]
    if not (is_defined.any() and (volatility[:, _ZERO] == 0).all()) or (drift[:, _ZERO] < 0).any():
        return False, False
    ordinary_growth = np.abs(drift[:, _ORDINARY] / own[_ORDINARY]).max(axis=1)
    is_tame = np.abs(drift[:, _TINY] / own[_TINY]) <= _TAME * (ordinary_growth + 1 / problem.horizon)
    relative = volatility[:, _TINY:] / own[_TINY:]
    is_geometric = is_tame.all() and np.allclose(relative, relative[:, :1], rtol=1e-9, atol=0)
    return True, bool(is_geometric and 0 < state.initial < math.inf)
