"""Least squares in each cell. The sums that it needs add up over shards, as counts do.

The regressors are 1, the features, and the squares and product of the cell space's first two axes.
"""

import numpy as np

from dswitch.numerics.simd import LANES, fma, kernel, lane, load, load_first, splat, store

_TILE = 64  # points that are turned from columns into rows at a time
_LEAST_PENALTY = 0.03  # with one point for each regressor, in units of its variance over all cells
_NEIGHBOURHOOD = 30  # points for each regressor


def regressors(features: int) -> int:
    """The features, the constant, and three quadratic terms."""
    return features + 4


def empty_sums(nodes: int, features: int, modes: int) -> np.ndarray:
    """(node, regressor, regressor and then mode), padded to whole vectors."""
    return np.zeros((nodes, regressors(features), -(-(regressors(features) + modes) // LANES) * LANES))


@kernel
def _rows(features: np.ndarray, projected: np.ndarray, first: int, count: int, tile: np.ndarray) -> None:
    """Write the regressors of `count` points, from `first` on, as the rows of `tile`."""
    f = len(features)
    for a in range(f):
        for p in range(count):
            tile[p, 1 + a] = features[a, first + p]
    for p in range(count):
        u = projected[0, first + p]
        v = projected[1, first + p] if len(projected) > 1 else 0.0
        tile[p, 0], tile[p, f + 1], tile[p, f + 2], tile[p, f + 3] = 1.0, u * u, u * v, v * v


@kernel
def accumulate(
    sums: np.ndarray,
    cell: np.ndarray,
    features: np.ndarray,
    projected: np.ndarray,
    scaling: np.ndarray,
    targets: np.ndarray,
) -> None:
    """Add each point's products, with standardised features. The part left of the diagonal is not kept up."""
    size, width = sums.shape[1:]
    tile = np.zeros((_TILE, width))
    shift, scale = np.zeros(width), np.ones(width)
    shift[1 : 1 + len(features)], scale[1 : 1 + len(features)] = scaling[0], scaling[1]
    for first in range(0, len(cell), _TILE):
        count = min(_TILE, len(cell) - first)
        _rows(features, projected, first, count, tile)
        for m in range(len(targets)):
            for p in range(count):
                tile[p, size + m] = targets[m, first + p]
        for p in range(count):
            for b in range(0, width, LANES):
                store(tile, p * width + b, (load(tile, p * width + b) - load(shift, b)) * load(scale, b))
        for p in range(count):
            for b in range(0, width, LANES):
                row, at = load(tile, p * width + b), cell[first + p] * size * width + b
                for a in range(min(b + LANES, size)):
                    store(sums, at + a * width, fma(splat(tile[p, a]), row, load(sums, at + a * width)))


@kernel
def evaluate(fit: np.ndarray, cell: np.ndarray, features: np.ndarray, projected: np.ndarray) -> np.ndarray:
    """Values (mode, point) from coefficients (node, regressor, mode)."""
    size, modes = fit.shape[1:]
    out, tile, zero = np.empty((modes, len(cell))), np.empty((_TILE, size)), splat(0.0)
    for first in range(0, len(cell), _TILE):
        count = min(_TILE, len(cell) - first)
        _rows(features, projected, first, count, tile)
        for group in range(0, modes, LANES):
            for p in range(count):
                total, at = zero, cell[first + p] * size * modes + group
                for a in range(size):
                    total = fma(splat(tile[p, a]), load_first(fit, at + a * modes, modes - group), total)
                for m in range(min(LANES, modes - group)):
                    out[group + m, first + p] = lane(total, m)
    return out


@kernel
def solve(
    sums: np.ndarray, centres: np.ndarray, scaling: np.ndarray, modes: int, first: int, last: int
) -> np.ndarray:
    """The coefficients, of the features as they come, in cells `first` to `last`.

    Slopes are drawn towards those of a wider fit, the more so the fewer points a cell has. That fit is to
    all the cells, or for a sparse cell to its neighbourhood: sparse cells lie in the tails, where a fit to
    all is at its worst.
    """
    size, total = sums.shape[1], sums.sum(axis=0)
    overall = _ridge(total, np.zeros((size, modes)))
    fit = np.empty((last - first, size, modes))
    for c in range(first, last):
        wider, enough = overall, _NEIGHBOURHOOD * size
        if sums[c, 0, 0] < enough < total[0, 0]:
            wider = _ridge(_neighbourhood(sums, centres, c, enough), overall)
        found = _ridge(sums[c], wider) if sums[c, 0, 0] else wider.copy()
        for a in range(scaling.shape[1]):
            for m in range(modes):
                found[1 + a, m] *= scaling[1, a]
                found[0, m] -= found[1 + a, m] * scaling[0, a]
        fit[c - first] = found
    return fit


@kernel
def _neighbourhood(sums: np.ndarray, centres: np.ndarray, cell: int, points: int) -> np.ndarray:
    """The sums over the cells that are nearest to this one, until they have so many points."""
    pooled, distances = np.zeros(sums.shape[1:]), ((centres - centres[cell]) ** 2).sum(axis=1)
    while pooled[0, 0] < points:
        nearest = distances.argmin()
        pooled += sums[nearest]
        distances[nearest] = np.inf
    return pooled


@kernel
def _ridge(sums: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Ridge regression towards the coefficients `prior`, by Gaussian elimination on the upper triangle.

    Its first step centres the sums on the cell's mean, so the penalty, added then, spares the constant.
    """
    (size, modes), n = prior.shape, sums[0, 0]
    table = sums.copy()
    for a in range(size):
        for b in range(a + 1, size):
            share = table[a, b] / table[a, a]
            for c in range(b, size + modes):
                table[b, c] -= share * table[a, c]
        if a == 0:
            for b in range(1, size):
                # The tiny terms keep a regressor that does not vary in the cell from dividing by zero.
                penalty = ((size / n) ** 2 + 1e-9) * max(table[b, b], 0.0) + 1e-11 * (sums[b, b] + n)
                # A feature that hardly varies in the cell must not get a huge slope, since a fresh point may
                # differ in it. The quadratic terms are spared, as they are not standardised.
                if b < size - 3:
                    penalty += _LEAST_PENALTY * size / n
                table[b, b] += penalty
                for m in range(modes):
                    table[b, size + m] += penalty * prior[b, m]
    found = np.empty((size, modes))
    for a in range(size - 1, -1, -1):
        for m in range(modes):
            rest = table[a, size + m]
            for b in range(a + 1, size):
                rest -= table[a, b] * found[b, m]
            found[a, m] = rest / table[a, a]
    return found
