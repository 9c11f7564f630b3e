"""How the tuned tree takes an expectation one date ahead, in its fit and in its bounds."""

import copy
import math

import numpy as np

from dswitch.marginal.features import Features
from dswitch.numerics.sampling import stream
from dswitch.paths.leap import leaping
from dswitch.paths.walker import Walker
from dswitch.process.lattice_rule import LatticeRule
from dswitch.process.noise import Noise
from dswitch.process.points import Points

_MANY_NORMALS = 64  # with more, a spherical rule's rotations cost more than its samples
# The most paths from one point, and the least points that must then be left.
_CROWDED_BUNDLES, _DIRECTED_BUNDLES = (16, 512), (4, 8192)
_MOST_DIRECTIONS, _TRIAL_POINTS, _NUDGE = 4, 16, 1e-5
_ACROSS = 1e-3  # the share of a gradient's square that may lie outside the directions


def averaging_walker(walker: Walker, features: Features) -> Walker:
    """It leaps where it can, and its quadrature suits the features.

    That is a lattice where there are many kinks or many normals. Where noise moves the features in only a
    few directions, it is a lattice along those.
    """
    found = copy.copy(leaping(walker))
    directions = None if features.states else _directions(found, features)
    found.noise = found.noise._replace(directions=directions)
    has_many_kinks = features.reaches and found.noise.dimension > 1
    if has_many_kinks or found.noise.dimension > _MANY_NORMALS or directions is not None:
        found.noise = found.noise._replace(rule=LatticeRule)
    return found


def bundle_size(averaging: Walker, features: Features, paths: int) -> int:
    """How many training paths leave each point.

    A lattice of paths cancels more noise than mirror images do, above all among many kinks. But a fit that
    has every state needs its points more.
    """
    if features.states or not (features.reaches or averaging.noise.directions is not None):
        return 1
    largest, least_starts = _CROWDED_BUNDLES if features.reaches else _DIRECTED_BUNDLES
    return min(1 << max((paths // least_starts).bit_length() - 1, 0), largest)


def inner_growth(averaging: Walker) -> int:
    """As `Rule.inner_growth`. A lattice gains more from each further sample than a further path would."""
    if averaging.noise.rule is not LatticeRule:
        return 1
    return 8 if averaging.noise.directions is None else 4


def _directions(walker: Walker, features: Features) -> np.ndarray | None:
    """Orthonormal columns that span the features' gradients in a step's normals, or None if it takes many."""
    d, parts = walker.noise.n_normals, walker.parts
    spread = walker.noise.draw(stream(0, "directions"), _TRIAL_POINTS).magnified(math.sqrt(walker.dates))
    starts = walker.advance(0, Points(walker.dynamics, walker.start(_TRIAL_POINTS)), spread).points
    nudges = np.broadcast_to(_NUDGE * np.eye(d, d + 1)[:, :, None], (parts, d, d + 1, _TRIAL_POINTS))
    ends = walker.advance(0, starts, Noise(nudges), record_kink_arguments=True).points
    values = features(ends, walker.time(1)).reshape(-1, d + 1, _TRIAL_POINTS)
    gradients = (values[:, :-1] - values[:, -1:]).transpose(0, 2, 1).reshape(-1, d)
    lengths = np.sqrt((gradients**2).sum(axis=1))
    rest, found = gradients[lengths > 0] / lengths[lengths > 0, None], list[np.ndarray]()
    while len(rest) and (squares := (rest**2).sum(axis=1)).max() > _ACROSS:  # Gram-Schmidt, with pivots
        if len(found) == min(_MOST_DIRECTIONS, d - 1):
            return None
        found.append(rest[squares.argmax()] / math.sqrt(squares.max()))
        rest = rest - (rest * found[-1]).sum(axis=1)[:, None] * found[-1]
    return np.array(found).T if found else None
