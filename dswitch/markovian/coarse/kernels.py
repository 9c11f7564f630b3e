"""The loops that go between a coarse lattice and other points."""

import math

import numpy as np

from dswitch.markovian.weights import CUBIC, SEPTIC, lagrange, stencil
from dswitch.numerics.simd import (
    LANES,
    fma,
    inline,
    kernel,
    load,
    load_first,
    peek,
    splat,
    store,
    store_lanes,
    total,
)

ORDER = SEPTIC  # coarse points that are read on each axis; they fill one vector
HALF = ORDER // 2
RUN = 4 * LANES
_STRIP = 8 * RUN


@inline
def add_mirrored(row: np.ndarray, first: int, index: int, weight: float, size: int, growth: float) -> None:
    """Add a point's weight to a row that starts at `first`, on an axis that may end before the point.

    Beyond an end, v(end + n) = (1 + b) v(end) - b v(end - n), with b = exp(growth n). That is exact for
    values that are linear in the user's units: `growth` is the spacing of an axis in logs, and else 0.
    """
    end = min(max(index, 0), size - 1)
    if index == end:
        row[index - first] += weight
    else:
        b = math.exp(growth * (index - end))
        row[end - first] += (1 + b) * weight
        row[2 * end - index - first] -= b * weight


@kernel
def interpolation(
    positions: np.ndarray, geometry: tuple[float, ...], is_coarse: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The band matrix that reads an axis at these positions.

    Beyond the ends, and on an axis that is not coarse, it reads as the fine lattice does.
    """
    size, rows = int(geometry[0]), len(positions)
    firsts, counts, table = np.empty(rows, np.int64), np.empty(rows, np.int64), np.zeros((rows, ORDER))
    for row in range(rows):
        position = positions[row]
        if is_coarse and 0 < position < size - 1 and position != math.floor(position):
            cell = math.floor(position)
            firsts[row], counts[row] = min(max(cell + 1 - HALF, 0), size - ORDER), ORDER
            for node in range(1 - HALF, HALF + 1):
                weight = lagrange(node, position - cell)
                add_mirrored(table[row], firsts[row], cell + node, weight, size, geometry[3])
        else:
            firsts[row], counts[row] = stencil(position, geometry, CUBIC, table[row])
    return firsts, counts, table


@kernel
def restriction(rows: int, ratio: int, size: int, growth: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The band matrix from `size` fine points to every `ratio`th: P transposed, over `ratio`."""
    firsts, counts = np.empty(rows, np.int64), np.empty(rows, np.int64)
    table, reach = np.zeros((rows, ORDER * ratio)), HALF * ratio - 1
    for row in range(rows):
        low, high = row * ratio - reach, row * ratio + reach
        firsts[row] = max(min(low, 2 * (size - 1) - high), 0)
        counts[row] = min(high + 1, size) - firsts[row]
        for index in range(low, high + 1):
            weight = lagrange(row - index // ratio, index % ratio / ratio) / ratio
            add_mirrored(table[row], firsts[row], index, weight, size, growth)
    return firsts, counts, table


@kernel
def across(
    source: np.ndarray,
    out: np.ndarray,
    firsts: np.ndarray,
    counts: np.ndarray,
    table: np.ndarray,
    held: int,
    inner: int,
) -> None:
    """As `markovian.kernels.across`, for narrow bands with zeros in them, and `inner` of RUN or more.

    The last run of a line overlaps the one before, so that no vector is masked.
    """
    rows, zero = len(firsts), splat(0.0)
    for outer in range(len(out) // (rows * inner)):
        for start in range(0, inner, _STRIP):
            for row in range(rows):
                first, to = (outer * held + firsts[row]) * inner, (outer * rows + row) * inner
                for run in range(start, min(start + _STRIP, inner), RUN):
                    p = min(run, inner - RUN)
                    a0 = a1 = a2 = a3 = zero
                    for k in range(counts[row]):
                        if table[row, k] != 0:
                            w, at = splat(table[row, k]), first + k * inner + p
                            a0, a1 = fma(w, load(source, at), a0), fma(w, load(source, at + LANES), a1)
                            a2 = fma(w, load(source, at + 2 * LANES), a2)
                            a3 = fma(w, load(source, at + 3 * LANES), a3)
                    store(out, to + p, a0)
                    store(out, to + p + LANES, a1)
                    store(out, to + p + 2 * LANES, a2)
                    store(out, to + p + 3 * LANES, a3)


@kernel
def along(
    source: np.ndarray, out: np.ndarray, groups: np.ndarray, weights: np.ndarray, held: int, n: int
) -> None:
    """Apply a matrix to the last axis, from lines of `held` points to lines of n, four lines at a time.

    For each eight of its rows, `groups` has the first column, and the range of their vectors in `weights`.
    """
    lines, zero = len(out) // n, splat(0.0)
    for l0 in range(0, lines, 4):
        l1, l2, l3 = min(l0 + 1, lines - 1), min(l0 + 2, lines - 1), min(l0 + 3, lines - 1)
        for group in range(len(groups)):
            p, i = group * LANES, groups[group, 0]
            a0 = a1 = a2 = a3 = zero
            for k in range(groups[group, 1], groups[group, 2]):
                w = load(weights, k * LANES)
                a0 = fma(w, splat(peek(source, l0 * held + i)), a0)
                a1 = fma(w, splat(peek(source, l1 * held + i)), a1)
                a2 = fma(w, splat(peek(source, l2 * held + i)), a2)
                a3 = fma(w, splat(peek(source, l3 * held + i)), a3)
                i += 1
            store_lanes(out, l0 * n + p, n - p, a0)
            store_lanes(out, l1 * n + p, n - p, a1)
            store_lanes(out, l2 * n + p, n - p, a2)
            store_lanes(out, l3 * n + p, n - p, a3)


@kernel
def at_points(
    values: np.ndarray, sizes: np.ndarray, firsts: np.ndarray, counts: np.ndarray, tables: np.ndarray
) -> np.ndarray:
    """Values (field, flat box) at some points, from each axis's `interpolation` of them (axis, point)."""
    d, n = firsts.shape
    index, share = np.empty(ORDER ** (d - 1), np.int64), np.empty(ORDER ** (d - 1))
    out = np.empty((len(values), n))
    for p in range(n):
        index[0], share[0], lines = 0, 1.0, 1
        for a in range(d - 1):
            count = counts[a, p]
            for c in range(lines - 1, -1, -1):
                base, outer = index[c] * sizes[a] + firsts[a, p], share[c]
                for i in range(count):
                    index[c * count + i], share[c * count + i] = base + i, outer * tables[a, p, i]
            lines *= count
        for field in range(len(values)):
            start, line = field * values.shape[1] + firsts[d - 1, p], splat(0.0)
            for c in range(lines):
                run = load_first(values, start + index[c] * sizes[d - 1], counts[d - 1, p])
                line = fma(splat(share[c]), run, line)
            out[field, p] = total(line * load(tables, ((d - 1) * n + p) * ORDER))
    return out
