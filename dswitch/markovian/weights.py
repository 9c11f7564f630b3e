"""Interpolation weights on the lattice, and quadrature rules for the Gaussian step.

An expectation is a sum over quadrature nodes of values that are interpolated between lattice points.
Multiplying the two sets of weights out, once, gives a sparse matrix that keeps the step's moments.
"""

import math
from functools import lru_cache

import numpy as np

from dswitch.simd import inline, kernel

CUBIC, QUINTIC = 4, 6  # points read on each axis


def reach(spread: float, length: float) -> float:
    """The deviations at which to cut off a step, whose spread and axis are measured in points.

    Many short steps make the state's tails between them; one that is as wide as the state must have its own.
    """
    return 4.0 + min(20 * spread / length, 2.0)


@lru_cache(maxsize=1024)
def bell(variance: float, radius: int) -> np.ndarray:
    """Weights on -radius..radius with a centred normal's moments up to the fifth."""
    squares = np.arange(-radius, radius + 1.0) ** 2 / (width := max(variance, 0.5))
    powers = squares ** np.arange(3)[:, None]
    base, ratio = np.exp(-squares / 2), variance / width
    moments = (powers[:, None] * powers * base).sum(axis=2)
    return base * (np.linalg.solve(moments, [1, ratio, 3 * ratio**2])[:, None] * powers).sum(axis=0)


@lru_cache(maxsize=64)
def hermite(noises: int) -> tuple[np.ndarray, np.ndarray]:
    """A product quantizer of the normal law, exact to degree five or more: nodes (noise, node), weights."""
    nodes, weights = np.polynomial.hermite_e.hermegauss({1: 9, 2: 5}.get(noises, 3))
    index = np.indices((len(nodes),) * noises).reshape(noises, len(nodes) ** noises)
    return nodes[index], (weights / weights.sum())[index].prod(axis=0)


@inline
def stencil(position: float, geometry: np.ndarray, order: int, weights: np.ndarray) -> tuple[int, int]:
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
    else:
        left, middle, right = u * (u - 1), (u - 2) * (u - 3), (u - 4) * (u - 5)
        weights[0], weights[1] = (1 - u) * middle * right * (1 / 120), u * middle * right * (1 / 24)
        weights[2], weights[3] = left * (3 - u) * right * (1 / 12), left * (u - 2) * right * (1 / 12)
        weights[4], weights[5] = left * middle * (5 - u) * (1 / 24), left * middle * (u - 4) * (1 / 120)
    return first, 2 * half


@kernel
def band(
    positions: np.ndarray, shares: np.ndarray, geometry: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For positions (node, row) on one axis: each row's first index, its number of weights, and those."""
    size, rows = int(geometry[0]), positions.shape[1]
    widest = 0.0
    for row in range(rows):
        widest = max(widest, min(positions[:, row].max(), size) - max(positions[:, row].min(), 0))
    firsts, counts = np.empty(rows, np.int64), np.empty(rows, np.int64)
    table = np.empty((rows, min(int(widest) + order + 4, size)))
    sums, weights = np.zeros(size), np.empty(QUINTIC)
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
def _corners(
    position: np.ndarray,
    geometry: np.ndarray,
    window: np.ndarray,
    index: np.ndarray,
    share: np.ndarray,
    weights: np.ndarray,
) -> int:
    """Fill in the flat indices in `window`, and the weights, of cubic interpolation at one position."""
    index[0], share[0], filled = 0, 1.0, 1
    for a in range(len(position)):
        first, count = stencil(position[a], geometry[a], CUBIC, weights)
        for c in range(filled - 1, -1, -1):
            base, outer = index[c] * (window[a, 1] - window[a, 0]) + first - window[a, 0], share[c]
            for i in range(count):
                index[c * count + i], share[c * count + i] = base + i, outer * weights[i]
        filled *= count
    return filled


@kernel
def sparse_rows(
    positions: np.ndarray, shares: np.ndarray, geometry: np.ndarray, window: np.ndarray, slot: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For positions (axis, node, row): the rows' ends, indices in `window`, and weights.

    `slot` has an entry of -1 for each point of the window, and is left so.
    """
    d, nodes, rows = positions.shape
    index, share, weights = np.empty(CUBIC**d, np.int64), np.empty(CUBIC**d), np.empty(QUINTIC)
    most = min(nodes * CUBIC**d, len(slot))
    ends, columns, values = np.empty(rows, np.int64), np.empty(rows * most, np.int32), np.empty(rows * most)
    used = 0
    for row in range(rows):
        start = used
        for node in range(nodes):
            for c in range(_corners(positions[:, node, row], geometry, window, index, share, weights)):
                at = slot[index[c]]
                if at < 0:
                    slot[index[c]], columns[used], values[used] = used, index[c], shares[node] * share[c]
                    used += 1
                else:
                    values[at] += shares[node] * share[c]
        for entry in range(start, used):
            slot[columns[entry]] = -1
        ends[row] = used
    return ends, columns[:used].copy(), values[:used].copy()


@kernel
def interpolate(
    values: np.ndarray, positions: np.ndarray, geometry: np.ndarray, window: np.ndarray
) -> np.ndarray:
    """Values (field, flat window) at positions (axis, point), by cubics."""
    d, n = positions.shape
    index, share, weights = np.empty(CUBIC**d, np.int64), np.empty(CUBIC**d), np.empty(QUINTIC)
    out = np.empty((len(values), n))
    for p in range(n):
        count = _corners(positions[:, p], geometry, window, index, share, weights)
        for field in range(len(values)):
            total = 0.0
            for c in range(count):
                total += share[c] * values[field, index[c]]
            out[field, p] = total
    return out
