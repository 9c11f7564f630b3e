"""The functions of the state along which cells are cut and values are fitted. The problem supplies them.

The *leading* features are what profits and costs are made of: their values, the arguments of their
kinks, and where that says more, the same some time ahead. Cells are cut along those, so ten fuels that
matter through one index cost one dimension. The fit in each cell also has every state.
"""

from dataclasses import dataclass

import numpy as np

from dswitch.numerics.linear import affine
from dswitch.problem.operations import COMPARISONS
from dswitch.process.coordinates import Values
from dswitch.process.dynamics import Dynamics
from dswitch.process.points import Points

_FEW_AXES = 3  # with noise on no more, cells are cut along the states too
_LEADERS = 3
_UNEXPLAINED = 0.03  # of a candidate feature's variance: with less, it adds nothing
_MOST_SQUARED = 8  # features whose products are tried in explaining another


@dataclass(frozen=True)
class Features:
    """The choices from which a problem's list of features follows.

    A store records them, and its fits would be meaningless if the list for the same choices changed.
    """

    payoffs: bool = False  # without it, the states alone
    ahead: float = 0.0  # how far ahead, in time
    ranks: int = 0  # 1 for the three largest states, -1 for the smallest

    def __call__(self, points: Points, t: float) -> np.ndarray:
        """(feature, point), with the states last. The points must record their kinks' arguments."""
        dynamics, y = points.dynamics, np.asarray(points.y)
        if not self.payoffs:
            return y
        rows = _payoffs(points, t) + (leaders(points.x, self.ranks > 0) if self.ranks else [])
        if self.ahead:
            rows += _payoffs(*_drifted(points, t, self.ahead))
        found = np.empty((len(rows) + len(dynamics.origin), y.shape[1]))
        for a, row in enumerate([*rows, *y]):
            found[a] = row
        with np.errstate(all="ignore"):
            finite = np.isfinite(found.sum())
        # A forbidden switch, or a gain that is only defined at the horizon.
        return found if finite else np.nan_to_num(found, copy=False, posinf=0.0, neginf=0.0)

    def leading(self, dynamics: Dynamics, count: int) -> np.ndarray:
        """Which of the `count` features shape the cells."""
        d, motion = len(dynamics.origin), dynamics.motions[0]
        few = motion.reached_by_noise.sum() <= _FEW_AXES or not self.payoffs or count == d
        volatility = (motion.depends & ~np.eye(d, dtype=bool))[~motion.constant_volatility].any(axis=0)
        return np.concatenate([np.full(count - d, motion.reached_by_noise.sum() > 1), few | volatility])


def choose_features(dynamics: Dynamics, samples: dict[float, np.ndarray]) -> Features:
    """Add what is not nearly a function of the payoffs already, on sample points at a few times."""
    problem, motion = dynamics.problem, dynamics.motions[0]
    if motion.reached_by_noise.sum() <= _FEW_AXES:
        return Features(True)
    ahead, ranks, needed = min(problem.horizon / 2, 1 / (motion.rate(None) or 1e-300)), 0, False
    for t, y in samples.items():
        points = Points(dynamics, y, record_kink_arguments=True)
        now = Features(True)(points, t)[: -len(y)]
        if any(payoff.opaque for payoff in problem.payoffs):  # whose kinks cannot be read off
            for side in (1, -1):
                ranked = np.array(leaders(points.x, side > 0))
                if (_unexplained(now, ranked) < _unexplained(now, y, squares=False) / 4).any():
                    ranks = side
        every = Features(True, ahead, ranks)(points, t)[: -len(y)]
        known = len(now) + (_LEADERS if ranks else 0)
        needed |= bool((_unexplained(every[known:], every[:known]) > _UNEXPLAINED).any())
    return Features(True, ahead if needed else 0.0, ranks)


def leaders(contenders: list[np.ndarray], largest: bool) -> list[np.ndarray]:
    """The three largest, or smallest, at each point."""
    better, worse = (np.maximum, np.minimum) if largest else (np.minimum, np.maximum)
    podium: list[np.ndarray] = []
    for contender in contenders:
        for place, holder in enumerate(podium):
            podium[place], contender = better(holder, contender), worse(holder, contender)
        if len(podium) < _LEADERS:
            podium.append(contender)
    return podium


def _payoffs(points: Points, t: float) -> list[Values]:
    """Each payoff that varies, and what decides each kink: the leading contenders, or a margin."""
    problem, scope = points.dynamics.problem, points.scope(t)
    varying = [payoff for payoff in problem.payoffs if payoff.uses & set(problem.state_names)]
    rows = [scope[payoff] for payoff in varying]
    if scope.kinks:
        order = {c: i for i, c in enumerate([*problem.names.definitions.values(), *problem.payoffs])}
        for key in sorted(scope.kinks, key=lambda key: (order[key[0]], key[1])):
            what, arguments = scope.kinks[key]
            arrays = [argument for argument in arguments if np.ndim(argument)]
            if what in COMPARISONS and arrays:
                rows.append(arguments[0] - arguments[1])
            else:
                rows += leaders(arrays, what == "max") if what in ("min", "max") else arrays
    return rows


def _drifted(points: Points, t: float, ahead: float) -> tuple[Points, float]:
    """Where the drift alone takes the points in that time, or by the horizon, and when they are there."""
    dynamics, motion, y = points.dynamics, points.dynamics.motions[0], np.asarray(points.y)
    ahead = min(ahead, dynamics.problem.horizon - t)
    if motion.gaussian:
        law = motion.law(t, ahead or points.dynamics.problem.horizon * 1e-9)
        y = np.array(motion.inside(affine(law.matrix, y, law.shift)))
    else:
        for part in (0, ahead / 2):
            drift = motion.coefficients([(t + part, 1.0)], y)[0]
            y = np.array(motion.inside([row + ahead / 2 * b for row, b in zip(y, drift, strict=True)]))
    return Points(dynamics, y, record_kink_arguments=True), t + ahead


def _unexplained(targets: np.ndarray, features: np.ndarray, squares: bool = True) -> np.ndarray:
    """The share of each target's variance that a quadratic in the features leaves."""
    x, v = ((a - a.mean(axis=1)[:, None]) / (a.std(axis=1)[:, None] + 1e-300) for a in (features, targets))
    squared = len(x[:_MOST_SQUARED]) if squares else 0
    products = [x[a] * x[b] for a in range(squared) for b in range(a + 1)]
    basis = np.array([np.ones(v.shape[1]), *x, *products]).T
    return ((v.T - basis @ np.linalg.lstsq(basis, v.T, rcond=1e-8)[0]) ** 2).mean(axis=0)
