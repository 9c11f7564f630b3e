"""When a lattice has a coarse one, and how coarse that is.

At a coarse spacing of x deviations of a step, the error is of order x^8. It must not escape the estimate:

- Where the user gave the points, the estimate compares them with a lattice of twice the spacing. That one's
  coarse spacing is made `wider` too, so its error is several times as large, and shows in the difference.
- Otherwise x is kept so small that a bound on the error is well within the tolerance, and the bound is added.
"""

import math
from typing import NamedTuple

import numpy as np

from dswitch.markovian.coarse import kernels
from dswitch.markovian.coarse.transfer import Transfer
from dswitch.markovian.lattice import Shape
from dswitch.markovian.scheme import Scheme
from dswitch.markovian.weights import lagrange
from dswitch.process.points import Points

_LEAST_VALUES = 2**18  # a smaller lattice is quick enough as it is
_LEAST_POINTS = 32  # of a coarse axis
# With s fine points in a deviation, x is at most _WIDEST and _NARROWING / √s. So its error falls as s^-4,
# which is as fast as that of the fine lattice.
_WIDEST, _NARROWING = 0.85, 1.4
_WIDER = 1.2
_BOUND = 1e-2  # times x^8, relative to the value. It is for a kink at the initial state, one step later.
_TOLERANCE_SHARE = 1 / 8
_PROFIT_ERROR = 1e-9  # of its size: the most that interpolation may miss of a profit
_PROBES = 256


class Coarsening(NamedTuple):
    ratios: Shape
    error: float  # the bound, relative to the value; 0 if the comparison of lattices counts it


def coarsening(scheme: Scheme, tolerance: float | None, sample: np.ndarray) -> Coarsening | None:
    """None if the continuation value needs every point.

    `tolerance` is None if the user gave points and no tolerance. `sample` has points where the process goes.
    """
    lattice, dynamics = scheme.lattice, scheme.dynamics
    profits = [regime.profit for regime in dynamics.problem.regimes]
    if (
        lattice.size * len(scheme.modes) < _LEAST_VALUES
        or not all(motion.gaussian for motion in dynamics.motions)
        # Part of a step's profit is paid at its start, and so is in C without having been smoothed.
        or any(profit.rough or profit.opaque for profit in profits)
        or scheme.survey.profits
    ):
        return None
    widest = min(_WIDEST, (_TOLERANCE_SHARE * (tolerance or math.inf) / _BOUND) ** (1 / kernels.ORDER))
    # A limit puts a kink in the step.
    most = [1 if any(axis.held) else axis.size // _LEAST_POINTS for axis in lattice.axes]
    deviations, ratios = np.full(len(most), np.inf), np.ones(len(most))
    correlated = np.any([motion.correlation != 0 for motion in dynamics.motions], axis=0)
    for k in scheme.distinct_steps:
        deviations = np.minimum(deviations, _deviations(scheme, k))
        ratios = np.minimum(widest * deviations, _NARROWING * np.sqrt(deviations))
        ratios = np.maximum(np.minimum(ratios, most), 1).astype(int)
        # With one ratio, correlated axes are smoothed in the directions that the fine lattice would take.
        for _ in lattice.axes:
            ratios = np.where(correlated, ratios, ratios[:, None]).min(axis=1)
        if ratios.max() == 1:
            return None
    transfer = Transfer(lattice, tuple(map(int, ratios)))
    if not (scheme.separable() and scheme.on(transfer.coarse).separable()):
        return None
    if not _resolves_profits(scheme, transfer, sample):
        return None
    spacing = (ratios[ratios > 1] / deviations[ratios > 1]).max()
    return Coarsening(transfer.ratios, float(_BOUND * spacing**kernels.ORDER) if tolerance else 0.0)


def wider(own: Coarsening, scheme: Scheme, finer: Shape) -> Coarsening | None:
    """For a lattice that is compared with one of half its spacing, whose ratios are `finer`."""
    pairs = zip(own.ratios, finer, strict=True)
    ratios = tuple(max(ratio, math.ceil(_WIDER * other / 2)) if ratio > 1 else 1 for ratio, other in pairs)
    is_separable = scheme.on(Transfer(scheme.lattice, ratios).coarse).separable()
    return own._replace(ratios=ratios) if is_separable else None


def _deviations(scheme: Scheme, k: int) -> np.ndarray:
    """On each axis, the step's least deviation given the other axes, in points. 0 where it has no noise."""
    found = np.full(len(scheme.lattice.axes), np.inf)
    for motion in scheme.dynamics.motions:
        law = motion.law(scheme.time(k), scheme.timeline.length(k))
        noisy, given = np.diag(law.covariance) > 0, np.zeros(len(found))
        spread = np.sqrt(np.diag(law.covariance)[noisy])
        correlation = law.covariance[np.ix_(noisy, noisy)] / np.outer(spread, spread)
        if noisy.any() and np.linalg.eigvalsh(correlation)[0] > 1e-9:
            given[noisy] = spread / np.sqrt(np.diag(np.linalg.inv(correlation)))
        # A drift that pushes points apart makes C narrower than the noise is.
        found = np.minimum(found, given / np.maximum(np.abs(np.diag(law.matrix)), 1))
    return np.asarray(found / scheme.lattice.spacings)


def _resolves_profits(scheme: Scheme, transfer: Transfer, sample: np.ndarray) -> bool:
    """Whether P gives each profit half way between coarse points, along lines through the sample."""
    dynamics, lattice = scheme.dynamics, transfer.coarse
    ends = np.array([axis.nodes[[0, -1]] for axis in transfer.fine.axes])
    y = np.clip(sample[:, :: math.ceil(sample.shape[1] / _PROBES)], ends[:, :1], ends[:, 1:])
    weights = [lagrange(node, 0.5) for node in range(1 - kernels.HALF, kernels.HALF + 1)]
    for a in np.flatnonzero(np.array(transfer.ratios) > 1).tolist():
        halves = np.linspace(lattice.axes[a].nodes[0], lattice.axes[a].nodes[-2], 2 * lattice.shape[a] - 3)
        lines = [halves[None] if b == a else part[:, None] for b, part in enumerate(y)]
        for regime in dynamics.problem.regimes:
            for t in dynamics.clock.probes() if "t" in regime.profit.uses else [0.0]:
                rate = Points(dynamics, lines).scope(t)[regime.profit]
                rate = np.broadcast_to(rate, (y.shape[1], len(halves)))
                stencils = np.lib.stride_tricks.sliding_window_view(rate[:, ::2], kernels.ORDER, axis=1)
                between = rate[:, kernels.ORDER - 1 : 1 - kernels.ORDER : 2]
                missed = np.abs((stencils * weights).sum(axis=2) - between).max()
                if not missed <= _PROFIT_ERROR * np.abs(rate).max():
                    return False
    return True
