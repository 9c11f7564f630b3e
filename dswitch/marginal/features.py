"""The functions of the state along which cells are cut and values are fitted. The problem supplies them.

The *leading* features are what profits and costs are made of: their values, the arguments of their
kinks, and where that says more, the same some time ahead. Cells are cut along those, so ten fuels that
matter through one index cost one dimension. The fit in each cell also has every state, unless a trial shows
that the states add nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dswitch.marginal.contenders import LEADERS, leaders, standing
from dswitch.numerics.linear import affine
from dswitch.problem.operations import COMPARISONS
from dswitch.process.coordinates import Values
from dswitch.process.dynamics import Dynamics
from dswitch.process.points import Points

FEW_AXES = 3  # with noise on no more, cells are cut along the states too
_REACH, _LEAN = 6, 1.3  # deviations
_UNEXPLAINED = 0.03  # of a candidate feature's variance: with less, it adds nothing
_UNEXPLAINED_LEADER = 1e-4  # the same for the leader of a crowd, which the value follows closely
_MOST_SQUARED = 8  # features whose products are tried in explaining another


@dataclass(frozen=True)
class Features:
    """The choices from which a problem's list of features follows.

    A store records them, and its fits would be meaningless if the list for the same choices changed.
    """

    payoffs: bool = False  # without it, the states alone
    ahead: float = 0.0  # how far ahead, in time
    ranks: int = 0  # 1 for the three largest states, -1 for the smallest
    # For each min or max of many contenders, in order: how far behind the leader one still counts.
    reaches: Sequence[float] = ()
    states: bool = True
    lean: float = 0.0  # how many of its own deviations each state is moved, for the payoffs ahead

    def __call__(self, points: Points, t: float) -> np.ndarray:
        """(feature, point), with any states last. The points must record their kinks' arguments."""
        y = np.asarray(points.y)
        if not self.payoffs:
            return y
        rows = _payoffs(points, t, self.reaches)
        if self.ranks:
            rows += _standing(points.x, self.ranks > 0, self.reaches[-1] if self.reaches else 0.0)
        if self.ahead:
            rows += _payoffs(*_drifted(points, t, self.ahead, self.lean), self.reaches)
        found = np.empty((len(rows) + (len(y) if self.states else 0), y.shape[1]))
        for a, row in enumerate(rows):
            found[a] = row
        if self.states:
            found[len(rows) :] = y
        with np.errstate(all="ignore"):
            finite = np.isfinite(found.sum())
        # A forbidden switch, or a gain that is only defined at the horizon.
        return found if finite else np.nan_to_num(found, copy=False, posinf=0.0, neginf=0.0)

    def leading(self, dynamics: Dynamics, count: int) -> np.ndarray:
        """Which of the `count` features shape the cells."""
        if not self.states:
            return np.ones(count, bool)
        d, motion = len(dynamics.origin), dynamics.motions[0]
        few = dynamics.is_random.sum() <= FEW_AXES or not self.payoffs or count == d
        volatility = (motion.depends & ~np.eye(d, dtype=bool))[~motion.constant_volatility].any(axis=0)
        return np.concatenate([np.full(count - d, dynamics.is_random.sum() > 1), few | volatility])


def choose_features(dynamics: Dynamics, samples: dict[float, np.ndarray]) -> Features:
    """Add what is not nearly a function of the payoffs already, on sample points at a few times."""
    problem, motion = dynamics.problem, dynamics.motions[0]
    if dynamics.is_random.sum() <= FEW_AXES:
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
        known = len(now) + (LEADERS if ranks else 0)
        needed |= bool((_unexplained(every[known:], every[:known]) > _UNEXPLAINED).any())
    features = Features(True, ahead if needed else 0.0, ranks)
    if lean := _lean(features, dynamics, samples, shorter := min(ahead, problem.horizon / 4)):
        features = replace(features, ahead=shorter, lean=lean)
    return replace(features, reaches=_reaches(dynamics, samples, ranks))


def _lean(features: Features, dynamics: Dynamics, samples: dict[float, np.ndarray], ahead: float) -> float:
    """Among contenders of unequal volatility, a volatile one has more prospects than its place shows.

    Its place after a favourable move shows them. The lean is 0 if such a move changes no places.
    """
    t, y = next(iter(samples.items()))
    points = Points(dynamics, y, record_kink_arguments=True)
    now = replace(features, ahead=0.0, states=False)(points, t)
    if not (dynamics.motions[0].gaussian and t < dynamics.problem.horizon and _crowds(points, t)):
        return 0.0
    leading = {}
    for lean in (_LEAN, -_LEAN):
        largest, contenders = _crowds(*_drifted(points, t, ahead, lean))[0]
        leading[lean] = leaders(contenders, largest)[0] * (1 if largest else -1)
    with np.errstate(all="ignore"):
        lean = _LEAN if leading[_LEAN].mean() >= leading[-_LEAN].mean() else -_LEAN
        if not np.isfinite(leading[lean].sum()):
            return 0.0
    return lean if _unexplained(leading[lean][None], now)[0] > _UNEXPLAINED_LEADER else 0.0


def _crowds(points: Points, t: float) -> list[tuple[bool, list[np.ndarray]]]:
    """For each crowded kink, whether it is a max, and its contenders."""
    _varying(points, t)
    return [(what == "max", arrays) for what, _, arrays in _kinks(points, t) if _is_crowded(what, arrays)]


def _reaches(dynamics: Dynamics, samples: dict[float, np.ndarray], ranks: int) -> tuple[float, ...]:
    """Some deviations of a typical contender, for each crowded kink and then for the ranked states."""
    deviations = []
    for t, y in samples.items():
        points = Points(dynamics, y, record_kink_arguments=True)
        crowds = [contenders for _, contenders in _crowds(points, t)]
        with np.errstate(all="ignore"):
            spreads = [np.std(crowd, axis=1) for crowd in ([*crowds, points.x] if ranks else crowds)]
        deviations.append([np.nan_to_num(spread, posinf=0.0).mean() for spread in spreads])
    return tuple(float(f"{_REACH * deviation:.2g}") for deviation in np.max(deviations, axis=0))


def _is_crowded(what: str, contenders: list[np.ndarray]) -> bool:
    return what in ("min", "max") and len(contenders) > LEADERS


def _standing(contenders: list[np.ndarray], largest: bool, reach: float) -> list[np.ndarray]:
    return list(standing(contenders, largest, reach)) if reach else leaders(contenders, largest)


def _varying(points: Points, t: float) -> list[Values]:
    problem, scope = points.dynamics.problem, points.scope(t)
    names = set(problem.state_names)
    return [scope[payoff] for payoff in problem.payoffs if payoff.uses & names]


def _kinks(points: Points, t: float) -> list[tuple[str, list[Values], list[np.ndarray]]]:
    """Each kink's operation, its arguments, and those of them that vary, in the problem's order.

    The payoffs must have been evaluated on the points, which records them.
    """
    problem, kinks = points.dynamics.problem, points.scope(t).kinks
    if not kinks:
        return []
    order = {c: i for i, c in enumerate([*problem.names.definitions.values(), *problem.payoffs])}
    found = (kinks[key] for key in sorted(kinks, key=lambda key: (order[key[0]], key[1])))
    return [(what, arguments, [a for a in arguments if getattr(a, "ndim", 0)]) for what, arguments in found]


def _payoffs(points: Points, t: float, reaches: Sequence[float]) -> list[Values]:
    """Each payoff that varies, and what decides each kink: the leading contenders, or a margin."""
    rows, unused = _varying(points, t), iter(reaches)
    for what, arguments, arrays in _kinks(points, t):
        if what in COMPARISONS and arrays:
            rows.append(arguments[0] - arguments[1])
        elif what in ("min", "max"):
            rows += _standing(arrays, what == "max", next(unused, 0.0) if _is_crowded(what, arrays) else 0.0)
        else:
            rows += arrays
    return rows


def _drifted(points: Points, t: float, ahead: float, lean: float) -> tuple[Points, float]:
    """Where the drift and any lean take the points in that time, or by the horizon, and when that is."""
    dynamics, motion, y = points.dynamics, points.dynamics.motions[0], np.asarray(points.y)
    ahead = min(ahead, dynamics.problem.horizon - t)
    if motion.gaussian:
        law = motion.law(t, ahead or points.dynamics.problem.horizon * 1e-9)
        y = affine(law.matrix, y, law.shift + lean * np.sqrt(np.diag(law.covariance)))
        y = np.array(motion.inside(y)) if motion.limited.any() else y
    else:
        for part in (0, ahead / 2):
            drift = motion.coefficients([(t + part, 1.0)], y)[0]
            y = np.array(motion.inside([row + ahead / 2 * b for row, b in zip(y, drift, strict=True)]))
    return Points(dynamics, y, record_kink_arguments=True), t + ahead


def quadratic_basis(features: np.ndarray, squares: bool = True) -> np.ndarray:
    """(point, function): 1, the standardised features, and the products of the first few."""
    x = _standardised(features)
    squared = len(x[:_MOST_SQUARED]) if squares else 0
    products = [x[a] * x[b] for a in range(squared) for b in range(a + 1)]
    return np.array([np.ones(features.shape[1]), *x, *products]).T


def _standardised(rows: np.ndarray) -> np.ndarray:
    return np.asarray((rows - rows.mean(axis=1)[:, None]) / (rows.std(axis=1)[:, None] + 1e-300))


def _unexplained(targets: np.ndarray, features: np.ndarray, squares: bool = True) -> np.ndarray:
    """The share of each target's variance that a quadratic in the features leaves."""
    basis, v = quadratic_basis(features, squares), _standardised(targets)
    return ((v.T - basis @ np.linalg.lstsq(basis, v.T, rcond=1e-8)[0]) ** 2).mean(axis=0)
