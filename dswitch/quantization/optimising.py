"""The search for an optimal quantizer of N(0, I_d). Each function returns nodes (node, axis) and weights."""

import itertools
import math

import numpy as np

from dswitch.errors import RunError
from dswitch.quantization import clvq

_NEWTON_STEPS = 200
_NEWTON_TOLERANCE = 1e-11  # on the largest move of a node
_QUADRATURE_POINTS = 16  # in each cell

_POINTS_PER_NODE, _LEAST_POINTS, _MOST_POINTS = 300, 2**17, 2**20  # in one sample
_SMALL_GRID = 32  # nodes, up to which local optima differ enough to be worth several starts
_SMALL_GRID_STARTS = 6
_FIRST_RATE, _LAST_RATE = 0.2, 0.004  # the share of the way to a point that CLVQ moves a node
_SMALL_GRID_PASSES, _LARGE_GRID_PASSES = 4, 24  # of CLVQ, each on a fresh sample
_LLOYD_SAMPLES = (2, 2, 4, 8)  # for each Lloyd step in turn
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def by_newton(n: int) -> tuple[np.ndarray, np.ndarray]:
    """On a line: solve x_i = E[Z | cell i] by Newton's method. The distortion's Hessian is tridiagonal."""
    from scipy.linalg import solve_banded
    from scipy.special import ndtri

    x = math.sqrt(3) * ndtri((np.arange(n) + 1.0) / (n + 1))  # for large n, the nodes' density is N(0, 3)
    for _ in range(_NEWTON_STEPS):
        edges, gaps = (x[1:] + x[:-1]) / 2, np.diff(x)
        density = np.exp(-(edges**2) / 2) / math.sqrt(2 * math.pi)
        weights, residuals = _cell_integrals(x, edges, density[-1])
        coupling = -gaps * density / 4  # between neighbouring nodes, through the edge that they share
        above, below = np.append(0, coupling), np.append(coupling, 0)
        move = solve_banded((1, 1), np.array([above, weights + above + below, below]), residuals)
        move = (move - move[::-1]) / 2  # the solution is symmetric about zero
        if np.abs(move).max() < _NEWTON_TOLERANCE:
            return (x + move)[:, None], weights / weights.sum()
        x = x + move / max(1, 2 * np.abs(np.diff(move) / gaps).max())  # no gap changes by more than half
    raise RunError(f"Newton's method did not find the {n}-point quantizer. Use fewer points.")


def _cell_integrals(x: np.ndarray, edges: np.ndarray, last_density: float) -> tuple[np.ndarray, np.ndarray]:
    """P(cell i) and E[(Z - x_i); cell i], for symmetric nodes. `last_density` is Z's at the last edge.

    Inner cells use quadrature relative to their nodes: differences of the closed forms would cancel to 1e-8.
    """
    from scipy.special import erfcx

    offsets, shares = np.polynomial.legendre.leggauss(_QUADRATURE_POINTS)
    gaps, half_widths = np.diff(x), np.diff(edges)[:, None] / 2
    from_node = (gaps[1:] - gaps[:-1])[:, None] / 4 + half_widths * offsets
    mass = half_widths * shares * np.exp(-((x[1:-1, None] + from_node) ** 2) / 2) / math.sqrt(2 * math.pi)
    tail = last_density * math.sqrt(math.pi / 2) * erfcx(edges[-1] / math.sqrt(2))
    tail_residual = last_density - x[-1] * tail
    weights = np.concatenate([[tail], mass.sum(axis=1), [tail]])
    return weights, np.concatenate([[-tail_residual], (mass * from_node).sum(axis=1), [tail_residual]])


def by_learning(n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """In any dimension: CLVQ from one or more starts, and then Lloyd steps on the best of them."""
    rng = np.random.default_rng([n, d])
    size = min(max(_POINTS_PER_NODE * n, _LEAST_POINTS), _MOST_POINTS)
    is_small = n <= _SMALL_GRID

    def sample() -> np.ndarray:
        half = rng.standard_normal((d, size // 2))
        return np.hstack([half, -half])

    def learn(nodes: np.ndarray) -> np.ndarray:
        passes = _SMALL_GRID_PASSES if is_small else _LARGE_GRID_PASSES
        for first, last in itertools.pairwise(np.geomspace(_FIRST_RATE, _LAST_RATE, passes + 1)):
            nodes = clvq.compete(nodes, sample()[:, rng.permutation(size)], first, last)
        return nodes

    starts = [clvq.seed_nodes(sample(), n, rng) for _ in range(_SMALL_GRID_STARTS if is_small else 1)]
    if d == 2:
        starts[0] = _sunflower(n)
    learnt = [learn(nodes) for nodes in starts]
    trial = sample()
    nodes = min(learnt, key=lambda nodes: clvq.tally(nodes, trial).errors.sum())
    for samples in _LLOYD_SAMPLES:
        cells = clvq.add_tallies(*(clvq.tally(nodes, sample()) for _ in range(samples)))
        nodes = cells.centroids(nodes)
    return nodes, cells.counts / cells.counts.sum()


def _sunflower(n: int) -> np.ndarray:
    """A spiral in the plane with the optimal density, N(0, 2 I). It is close to the hexagonal optimum."""
    seeds = np.arange(n)
    quantiles = (seeds + 0.5) / (n + 4)  # short of 1, since the outermost nodes lie further in
    spiral = 2 * np.sqrt(-np.log(1 - quantiles)) * np.exp(1j * _GOLDEN_ANGLE * seeds)
    return np.column_stack([spiral.real, spiral.imag])
