"""The same problem in states whose noises are independent.

Two prices that move almost as one keep to a thin band along the lattice's diagonal. A lattice in the prices
must be fine enough for the band's width everywhere. One in the first price, and in what the second does
apart from it, needs no more points than if they were unrelated.
"""

import numpy as np

from dswitch.numerics.linear import root
from dswitch.problem.model import Problem
from dswitch.process.dynamics import Dynamics


def decorrelated(dynamics: Dynamics) -> Problem | None:
    """None unless the state is Gaussian, with constant coefficients and no limits, in every regime alike.

    With y the stepping coordinates, the new states are u = L⁻¹ (y - y₀), for the unit lower-triangular L
    that makes their covariance diagonal. The old states become definitions.
    """
    problem, motion, d = dynamics.problem, dynamics.motions[0], len(dynamics.origin)
    if dynamics.controlled or dynamics.jumps or not motion.exact:
        return None
    drift, slope, covariance = motion.linear_coefficients(0.0, problem.horizon)
    factor = root(covariance)
    volatility = np.diag(factor)
    mixing = np.where(volatility > 0, factor / np.where(volatility > 0, volatility, 1), np.eye(d))
    inverse = np.linalg.inv(mixing)
    drift, slope = inverse @ drift, inverse @ slope @ mixing
    slope[np.abs(slope) * problem.horizon < 1e-11] = 0  # rounding, which would couple the states

    names = [f"independent_{a}" for a in range(d)]
    while set(names) & set(problem.names):
        names = [f"{name}_" for name in names]
    states = {
        name: {"initial": 0.0, "drift": _sum(drift[a], slope[a], names), "volatility": float(volatility[a])}
        for a, name in enumerate(names)
    }
    old_states = {}
    for a, name in enumerate(problem.state_names):
        y = _sum(dynamics.origin[a], mixing[a], names)
        old_states[name] = f"exp({y})" if dynamics.log[a] else y
    regimes = {
        name: {key: value for key, value in (keys or {}).items() if key not in ("drift", "volatility")}
        for name, keys in problem.source["regime"].items()
    }
    definitions = old_states | problem.source.get("define", {})
    changes = {"state": states, "define": definitions, "regime": regimes, "correlation": None}
    return Problem(**problem.source | changes)


def _sum(constant: float, weights: np.ndarray, names: list[str]) -> str:
    terms = [f"{weight!r} * {name}" for weight, name in zip(weights.tolist(), names, strict=True) if weight]
    return " + ".join([repr(float(constant)), *terms])
