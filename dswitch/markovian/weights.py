"""Interpolation weights on the lattice, and quadrature rules for the Gaussian step.

An expectation is a sum over quadrature nodes of values that are interpolated between lattice points.
Multiplying the two sets of weights out, once, gives a sparse matrix that keeps the step's moments.
"""

import math
from functools import lru_cache

import numpy as np

from dswitch.numerics.simd import LANES, inline, kernel

CUBIC, QUINTIC, SEPTIC = 4, 6, 8  # points read on each axis


def reach(spread: float, length: float, least: float = 0.0) -> float:
    """The deviations at which to cut off a step, whose spread and axis are measured in points.

    Many short steps make the state's tails between them; one that is as wide as the state must have its own.
    """
    return max(4.0 + min(20 * spread / length, 2.0), least)


@lru_cache(maxsize=1024)
def bell(variance: float, radius: int) -> np.ndarray:
    """Weights on -radius..radius with a centred normal's moments up to the fifth."""
    squares = np.arange(-radius, radius + 1.0) ** 2 / (width := max(variance, 0.5))
    powers = squares ** np.arange(3)[:, None]
    base, ratio = np.exp(-squares / 2), variance / width
    moments = (powers[:, None] * powers * base).sum(axis=2)
    return base * (np.linalg.solve(moments, [1, ratio, 3 * ratio**2])[:, None] * powers).sum(axis=0)


@lru_cache(maxsize=64)
def hermite(n_normals: int) -> tuple[np.ndarray, np.ndarray]:
    """A product quantizer of the normal law, exact to degree five or more: nodes (noise, node), weights."""
    nodes, weights = np.polynomial.hermite_e.hermegauss({1: 9, 2: 5}.get(n_normals, 3))
    index = np.indices((len(nodes),) * n_normals).reshape(n_normals, len(nodes) ** n_normals)
    return nodes[index], (weights / weights.sum())[index].prod(axis=0)


@inline
def lagrange(node: int, u: float) -> float:
    """The weight at u, from 0 to 1, of one of the eight nodes -3, ..., 4."""
    above = below = 1.0
    for other in range(-3, 5):
        if other != node:
            above, below = above * (u - other), below * (node - other)
    return above / below


@inline
def stencil(position: float, geometry: tuple[float, ...], order: int, weights: np.ndarray) -> tuple[int, int]:
    """Fill in the weights for a value at `position` on an axis; give the first index and their number.

    Where the lattice truncates the state, values go on linearly in the user's units.
    """
    size, growth = int(geometry[0]), geometry[3]
    position = min(max(position, -4.0 * size), 5.0 * size)
    nearest = math.floor(position + 0.5)
    if size == 1 or (abs(position - nearest) < 1e-9 and 0 <= nearest < size):
        weights[0] = 1.0
        return min(max(nearest, 0), size - 1), 1
    cell = min(max(math.floor(position), 0), size - 2)
    half = min(order // 2, cell + 1, size - 1 - cell)
    first = cell + 1 - half
    if half == 1 and size >= CUBIC and geometry[1 if cell == 0 else 2]:
        half, first = 2, min(cell, size - CUBIC)
    u = position - first
    if half == 1:
        weights[1] = math.expm1(min(growth * u, 30.0)) / math.expm1(growth) if growth else u
        weights[0] = 1 - weights[1]
    elif half == 2:
        left, right = u * (u - 1), (u - 2) * (u - 3)
        weights[0], weights[1] = (1 - u) * right * (1 / 6), u * right * 0.5
        weights[2], weights[3] = left * (3 - u) * 0.5, left * (u - 2) * (1 / 6)
    elif half == 4:
        for i in range(SEPTIC):
            weights[i] = lagrange(i - 3, u - 3)
    else:
        left, middle, right = u * (u - 1), (u - 2) * (u - 3), (u - 4) * (u - 5)
        weights[0], weights[1] = (1 - u) * middle * right * (1 / 120), u * middle * right * (1 / 24)
        weights[2], weights[3] = left * (3 - u) * right * (1 / 12), left * (u - 2) * right * (1 / 12)
        weights[4], weights[5] = left * middle * (5 - u) * (1 / 24), left * middle * (u - 4) * (1 / 120)
    return first, 2 * half


@kernel
def band(
    positions: np.ndarray, shares: np.ndarray, geometry: tuple[float, ...], order: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For positions (node, row) on one axis: each row's first index, its number of weights, and those."""
    size, rows = int(geometry[0]), positions.shape[1]
    widest = 0.0
    for row in range(rows):
        widest = max(widest, min(positions[:, row].max(), size) - max(positions[:, row].min(), 0))
    firsts, counts = np.empty(rows, np.int64), np.empty(rows, np.int64)
    table = np.empty((rows, min(int(widest) + order + 4, size)))
    sums, weights = np.zeros(size), np.empty(SEPTIC)
    for row in range(rows):
        low, high = size, 0
        for node in range(len(shares)):
            first, count = stencil(positions[node, row], geometry, order, weights)
            low, high = min(low, first), max(high, first + count)
            for i in range(count):
                sums[first + i] += shares[node] * weights[i]
        firsts[row], counts[row] = low, high - low
        for i in range(low, high):
            table[row, i - low], sums[i] = sums[i], 0.0
    return firsts, counts, table


@inline
def _lines(
    positions: np.ndarray,
    p: int,
    geometry: np.ndarray,
    window: np.ndarray,
    index: np.ndarray,
    share: np.ndarray,
    weights: np.ndarray,
) -> tuple[int, int, int]:
    """Cubic interpolation at position p, as lines along the last axis.

    It fills in each line's index in `window` and its share, and the weights along the lines. It gives the
    number of lines, the first point that is read on each, and the number of those points.
    """
    index[0], share[0], filled = 0, 1.0, 1
    for a in range(len(positions)):
        first, count = stencil(
            positions[a, p], (geometry[a, 0], geometry[a, 1], geometry[a, 2], geometry[a, 3]), CUBIC, weights
        )
        first -= window[a, 0]
        for c in range(filled - 1 if a < len(positions) - 1 else -1, -1, -1):
            base, outer = index[c] * (window[a, 1] - window[a, 0]) + first, share[c]
            for i in range(count):
                index[c * count + i], share[c * count + i] = base + i, outer * weights[i]
        filled *= count if a < len(positions) - 1 else 1
    return filled, first, count


@kernel
def sparse_rows(
    positions: np.ndarray, shares: np.ndarray, geometry: np.ndarray, window: np.ndarray, sums: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For positions (axis, row and then node): each row's end, and its runs' starts in `window` and weights.

    `sums` has a 0 for each point of the window, by line, and is left so. The weights are singles, since
    reading them is the whole cost of a step; each passes its rounding error on, so that their sum holds.
    """
    d, nodes, n = len(positions), len(shares), sums.shape[1]
    rows, most = positions.shape[1] // nodes, min(nodes * CUBIC ** (d - 1), len(sums) * -(-n // LANES))
    index, share, weights = np.empty(CUBIC**d, np.int64), np.empty(CUBIC**d), np.empty(QUINTIC)
    ends, starts, table = (
        np.empty(rows, np.int64),
        np.empty(2 * rows * most, np.int32),
        np.empty((2 * rows * most, LANES), np.float32),
    )
    met, low, high, used = np.empty(most, np.int64), np.full(len(sums), n), np.zeros(len(sums), np.int64), 0
    for row in range(rows):
        lines, owed = 0, 0.0
        for node in range(nodes):
            filled, first, count = _lines(
                positions, row * nodes + node, geometry, window, index, share, weights
            )
            for c in range(filled):
                line = index[c]
                if high[line] == 0:
                    met[lines], lines = line, lines + 1
                low[line], high[line] = min(low[line], first), max(high[line], first + count)
                for i in range(count):
                    sums[line, first + i] += shares[node] * share[c] * weights[i]
        for c in range(lines):
            line = met[c]
            at = low[line]
            while at < high[line]:
                if sums[line, at] == 0:
                    at += 1
                    continue
                starts[used] = line * n + at
                for i in range(LANES):
                    table[used, i] = 0.0
                    if at + i < n and sums[line, at + i] != 0:
                        owed, sums[line, at + i] = owed + sums[line, at + i], 0.0
                        table[used, i] = owed
                        owed -= table[used, i]
                used, at = used + 1, at + LANES
            low[line], high[line] = n, 0
        ends[row] = used
    return ends, starts[:used].copy(), table[:used].copy()


@kernel
def interpolate(
    values: np.ndarray, positions: np.ndarray, geometry: np.ndarray, window: np.ndarray
) -> np.ndarray:
    """Values (field, flat window) at positions (axis, point), by cubics."""
    d, n = positions.shape
    index, share, weights = np.empty(CUBIC**d, np.int64), np.empty(CUBIC**d), np.empty(QUINTIC)
    out, length = np.empty((len(values), n)), window[d - 1, 1] - window[d - 1, 0]
    for p in range(n):
        filled, first, count = _lines(positions, p, geometry, window, index, share, weights)
        for field in range(len(values)):
            total = 0.0
            for c in range(filled):
                at, line = np.uint64(index[c] * length + first), 0.0
                for i in range(np.uint64(count)):
                    line += weights[i] * values[field, at + i]
                total += share[c] * line
            out[field, p] = total
    return out


@kernel
def interpolate_rows(
    values: np.ndarray, positions: np.ndarray, geometry: np.ndarray, window: np.ndarray
) -> np.ndarray:
    """As `interpolate`, from values (flat window, field). With many fields, this is far faster."""
    (d, n), fields = positions.shape, values.shape[1]
    index, share, weights = np.empty(CUBIC**d, np.int64), np.empty(CUBIC**d), np.empty(QUINTIC)
    out, length = np.empty((fields, n)), window[d - 1, 1] - window[d - 1, 0]
    tile = np.empty((LANES, fields))
    for start in range(0, n, LANES):
        tile[:] = 0.0
        for p in range(min(LANES, n - start)):
            filled, first, count = _lines(positions, start + p, geometry, window, index, share, weights)
            total = tile[p]
            for c in range(filled):
                for i in range(count):
                    weight, row = share[c] * weights[i], values[index[c] * length + first + i]
                    for field in range(fields):
                        total[field] += weight * row[field]
        for field in range(fields):
            for p in range(min(LANES, n - start)):
                out[field, start + p] = tile[p, field]
    return out
