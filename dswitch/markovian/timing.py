"""Chances to earn that could come and go between two steps, and so be missed by every coarse lattice."""

import math
from functools import cache

import numpy as np

from dswitch.markovian.domain import Domain
from dswitch.markovian.survey import Detail
from dswitch.numerics.linear import affine, root
from dswitch.problem.coefficients import Coefficient
from dswitch.process.diffusion import Motion
from dswitch.process.dynamics import Dynamics
from dswitch.process.timeline import Timeline
from dswitch.process.turning import may_turn

_PATHS = 128
_MAGNIFIED = 2.0  # the noise of the trial paths, so that they reach the tails; weights make up for it
_SHARES = 0.999 * 0.4 ** np.arange(16)  # of the first step: the times at which they are looked at
_MANY_CHANCES = 4  # deciding at any moment gains up to about this many times what the best one moment does


def details_in_time(domain: Domain, timeline: Timeline) -> list[Detail]:
    dynamics, problem, clock = domain.dynamics, domain.dynamics.problem, domain.dynamics.clock
    details = []
    if math.isfinite(clock.quickest):
        what = f"a coefficient changes within a time of {clock.quickest:.2g}"
        details.append(Detail(what, 0, math.inf, 2.01 * clock.quickest, math.inf))
    if problem.decisions:
        return details
    has_windows = any(may_turn(cost, problem.names, "t") for cost in problem.costs.values())
    if has_windows and len(clock.breaks) > 1 and len(timeline.missed(clock.breaks.tolist())):
        shortest = float(np.diff(clock.breaks).min())
        details.append(Detail(f"a cost has a window of only {shortest:.2g}", 0, math.inf, shortest, math.inf))
    choices = {(cost, dynamics.motion_of[origin]) for (origin, _), cost in problem.costs.items()}
    for cost, g in sorted(choices, key=lambda choice: (choice[0].key, choice[1])):
        if cost.uses - {"t"}:
            details += _fleeting_gain(dynamics, cost, dynamics.motions[g], timeline.length(0))
    return details


def _fleeting_gain(dynamics: Dynamics, cost: Coefficient, motion: Motion, h: float) -> list[Detail]:
    """Look on paths for a switch that is cheaper an instant after the start, and dearer again within a step.

    Noise moves a state by s √t and drift by b t. So where the drift is strong, noise has the upper hand
    only until t = s² / b², and an option that is at the money earns all its value in that time.
    """
    problem, times = dynamics.problem, h * _SHARES[:, None]
    drift, volatility = (np.array(part, float) for part in motion.coefficients([(0.0, 1.0)], dynamics.origin))
    z, weights = _magnified_normals(len(drift))
    noise = affine(root(motion.correlation), z) * volatility[:, None]
    y = dynamics.origin[:, None, None] + drift[:, None, None] * times + noise[:, None] * np.sqrt(times)
    y = np.clip(y, dynamics.low[:, None, None], dynamics.high[:, None, None])
    now = problem.scope(0.0, dynamics.to_user(dynamics.origin))[cost]
    later = problem.scope(times if "t" in cost.uses else 0.0, dynamics.to_user(y))[cost]
    with np.errstate(all="ignore"):
        saved = np.nan_to_num(now - np.exp(-problem.discount * times) * later, posinf=0, neginf=0)
    gains = (np.maximum(saved, 0) * weights).mean(axis=1)
    best = int(gains.argmax())
    if gains[best] <= 1.5 * gains[0] + 1e-12 * abs(now):
        return []
    moment = float(times[best, 0])
    what = f"{cost.key} favours a switch within a time of {moment:.2g} from the start"
    return [
        Detail(what, a, 2 * abs(volatility[a]) * math.sqrt(moment), 2 * moment, _MANY_CHANCES * gains[best])
        for a, name in enumerate(problem.state_names)
        if name in cost.uses and volatility[a]
    ]


@cache
def _magnified_normals(d: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (axis, path), and the weights that make them standard normal."""
    half = np.random.default_rng(0).standard_normal((d, _PATHS // 2))
    z = np.hstack([half, -half]) * _MAGNIFIED ** (1 / d)
    weights = np.exp(-(z**2).sum(axis=0) / 2 * (1 - _MAGNIFIED ** (-2 / d)))
    return z, weights / weights.mean()
