"""Whether a fit needs the states beside the other features.

Each state costs time and adds noise to the fit in every cell. So where there are many, a trial asks whether
they help to predict the later payoffs, once the other features are known.
"""

from dataclasses import replace

import numpy as np

from dswitch.marginal.features import FEW_AXES, Features, quadratic_basis
from dswitch.numerics.lattice_points import lattice_normals
from dswitch.numerics.linear import add_affine, affine, root
from dswitch.numerics.sampling import stream
from dswitch.paths.samples import Samples
from dswitch.process.points import Points

_LEAST_POINTS, _POINTS_PER_STATE = 256, 4
_SAMPLES = 16  # of the later state, from each point
# Of a prediction's variance. Beside soft maxima more is negligible, since a fit gains more by being small.
_NEGLIGIBLE, _NEGLIGIBLE_IN_A_CROWD = 1e-3, 2e-2
_CHANCE = 4.0  # deviations, by which the states must beat what as many useless regressors would explain


def needs_states(features: Features, samples: Samples) -> bool:
    """True unless the trial can be made, and shows that they are not needed.

    It needs a Gaussian law. It sees only a few dates, so nothing may change with time, and it cannot see
    what a callable hides.
    """
    walker, dynamics = samples.walker, samples.walker.dynamics
    if (
        dynamics.is_random.sum() <= FEW_AXES
        or samples.normal_law(0) is None
        or dynamics.clock.time_dependent
        or any(payoff.opaque for payoff in dynamics.problem.payoffs)
        or walker.dates < 2
    ):
        return True
    without, rng = replace(features, states=False), stream(0, "sufficiency")
    k, count = walker.dates // 2, max(_LEAST_POINTS, _POINTS_PER_STATE * len(dynamics.origin))
    y, t = samples.draw(k, 0, count, rng), walker.time(k)
    known = without(Points(dynamics, y, record_kink_arguments=True), t)
    if not len(known):
        return True
    left = dynamics.problem.horizon - t
    later = [_mean_payoffs(samples, y, t, lag, rng) for lag in (left / 16, left / 4, left)]
    negligible = _NEGLIGIBLE_IN_A_CROWD if features.reaches else _NEGLIGIBLE
    return _states_help(np.vstack(later), quadratic_basis(known), y, negligible)


def _mean_payoffs(
    samples: Samples, y: np.ndarray, t: float, lag: float, rng: np.random.Generator
) -> np.ndarray:
    """Estimates (payoff, point) of what the payoffs and the arguments of their kinks will be after `lag`."""
    dynamics = samples.walker.dynamics
    matrix, shift, covariance = dynamics.motions[0].law(t, lag)
    factor, found = root(covariance), []
    for part in np.array_split(y, -(-y.shape[1] * _SAMPLES // samples.most_at_once), axis=1):
        normals = lattice_normals(rng, len(y), _SAMPLES, part.shape[1])
        moved = add_affine(affine(matrix, part, shift), factor, normals).reshape(len(y), -1)
        rows = Features(True, states=False)(Points(dynamics, moved, record_kink_arguments=True), t + lag)
        found.append(rows.reshape(len(rows), _SAMPLES, -1).mean(axis=1))
    return np.hstack(found)


def _states_help(targets: np.ndarray, basis: np.ndarray, y: np.ndarray, negligible: float) -> bool:
    """An F test for each target (target, point), of the states beside the basis (point, function)."""
    states = (y - y.mean(axis=1)[:, None]) / (y.std(axis=1)[:, None] + 1e-300)
    targets = (targets - targets.mean(axis=1)[:, None]).T
    before, rank = _residual_squares(basis, targets)
    after, full_rank = _residual_squares(np.column_stack([basis, states.T]), targets)
    added, spare = full_rank - rank, len(targets) - full_rank
    if not added:
        return False
    chance = after / spare * (added + _CHANCE * np.sqrt(2 * added * (1 + added / spare)))
    return bool((before - after > chance + negligible * (targets**2).sum(axis=0)).any())


def _residual_squares(basis: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, int]:
    """For each target, and the rank of the basis."""
    coefficients, _, rank, _ = np.linalg.lstsq(basis, targets, rcond=1e-8)
    return ((targets - basis @ coefficients) ** 2).sum(axis=0), int(rank)
