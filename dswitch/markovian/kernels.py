"""The loops that take expectations on the lattice. Arrays are flat, and the last axis is never cut."""

import numpy as np

from dswitch.numerics.simd import (
    LANES,
    fma,
    kernel,
    load,
    load_first,
    load_lanes,
    prefetch,
    splat,
    store,
    store_lanes,
    total,
    widen,
)

_STRIP = 16 * LANES


@kernel
def smooth(
    source: np.ndarray, out: np.ndarray, frame: np.ndarray, n: int, slant: int, weights: np.ndarray
) -> None:
    """Convolve along a lattice direction with the symmetric weights w[|k|].

    `frame` has a column for each axis but the last, and rows: the output's extent, its first index on
    the lattice, the source's first index, the source's stride, the lattice's size, and the direction.
    `slant` is the direction on the last axis. Near an edge, pairs that would leave the lattice give
    their weight to the centre, as if values went on linearly.
    """
    d, radius = frame.shape[1], len(weights) - 1
    jump, at, margin = slant + (frame[3] * frame[5]).sum(), frame[1].copy(), abs(slant)
    for row in range(len(out) // n):
        base, reach = 0, radius
        for a in range(d):
            base += (at[a] - frame[2, a]) * frame[3, a]
            room = min(at[a], frame[4, a] - 1 - at[a])
            if room < radius * abs(frame[5, a]):
                reach = min(reach, room // abs(frame[5, a]))
        own = splat(weights[0] + 2 * weights[reach + 1 :].sum() if reach < radius else weights[0])
        p = 0
        while p < n:
            i = base + p
            if reach * margin <= p <= n - 2 * LANES - reach * margin:
                a0, a1 = own * load(source, i), own * load(source, i + LANES)
                for k in range(1, reach + 1):
                    w, up, down = splat(weights[k]), i + k * jump, i - k * jump
                    a0 = fma(w, load(source, up) + load(source, down), a0)
                    a1 = fma(w, load(source, up + LANES) + load(source, down + LANES), a1)
                store(out, row * n + p, a0)
                store(out, row * n + p + LANES, a1)
                p += 2 * LANES
            else:
                centre = load_first(source, i, n - p)
                mean = own * centre
                for k in range(1, reach + 1):
                    low, high = k * margin - p, n - k * margin - p
                    pair = load_lanes(source, i + k * jump, low, high, centre)
                    mean = fma(
                        splat(weights[k]), pair + load_lanes(source, i - k * jump, low, high, centre), mean
                    )
                store_lanes(out, row * n + p, n - p, mean)
                p += LANES
        for a in range(d - 1, -1, -1):
            at[a] += 1
            if at[a] < frame[1, a] + frame[0, a]:
                break
            at[a] = frame[1, a]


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
    """Apply a band matrix to an axis of `held` points that has `inner` values after each.

    Strips are copied side by side first: in place, strides that are powers of two share cache sets.
    """
    rows, zero = len(firsts), splat(0.0)
    strip = np.zeros(held * _STRIP)
    for outer in range(len(out) // (rows * inner)):
        for start in range(0, inner, _STRIP):
            width = min(_STRIP, inner - start)
            for i in range(held):
                at = (outer * held + i) * inner + start
                for p in range(0, width, LANES):
                    prefetch(source, at + p + 2 * inner)
                    store(strip, i * _STRIP + p, load_first(source, at + p, width - p))
            for row in range(rows):
                to = (outer * rows + row) * inner + start
                for p in range(0, width, 4 * LANES):
                    a0 = a1 = a2 = a3 = zero
                    for k in range(counts[row]):
                        w, at = splat(table[row, k]), (firsts[row] + k) * _STRIP + p
                        a0, a1 = fma(w, load(strip, at), a0), fma(w, load(strip, at + LANES), a1)
                        a2, a3 = (
                            fma(w, load(strip, at + 2 * LANES), a2),
                            fma(w, load(strip, at + 3 * LANES), a3),
                        )
                    store_lanes(out, to + p, width - p, a0)
                    store_lanes(out, to + p + LANES, width - p - LANES, a1)
                    store_lanes(out, to + p + 2 * LANES, width - p - 2 * LANES, a2)
                    store_lanes(out, to + p + 3 * LANES, width - p - 3 * LANES, a3)


@kernel
def diagonals(firsts: np.ndarray, counts: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A band matrix for `along`. For each eight rows: (first index, first diagonal, end), and the weights."""
    n = len(firsts)
    tiles, used = np.empty((-(-n // LANES), 3), np.int64), 0
    for tile in range(len(tiles)):
        low, high = n, -n
        for row in range(tile * LANES, min(n, (tile + 1) * LANES)):
            low, high = (
                min(low, firsts[row] - row % LANES),
                max(high, firsts[row] + counts[row] - row % LANES),
            )
        tiles[tile, 0], tiles[tile, 1], tiles[tile, 2] = low, used, used + high - low
        used += high - low
    weights = np.zeros((used, LANES))
    for row in range(n):
        low, start, _ = tiles[row // LANES]
        for k in range(counts[row]):
            weights[start + firsts[row] + k - row % LANES - low, row % LANES] = table[row, k]
    return tiles, weights


@kernel
def along(
    source: np.ndarray, out: np.ndarray, add: np.ndarray, tiles: np.ndarray, weights: np.ndarray, n: int
) -> None:
    """Apply a band matrix to the last axis, four rows at a time, and add `add` unless it is empty."""
    rows, zero, width = len(out) // n, splat(0.0), n
    margin = -min(tiles[:, 0].min(), 0)
    for tile in range(len(tiles)):
        width = max(width, tiles[tile, 0] + tiles[tile, 2] - tiles[tile, 1] + LANES)
    width += margin + LANES
    # Rows are copied between margins of zeros, so that the inner loop has no edges.
    held = np.zeros(4 * width)
    for row in range(0, rows, 4):
        r0, r1, r2, r3 = (
            row * n,
            min(row + 1, rows - 1) * n,
            min(row + 2, rows - 1) * n,
            min(row + 3, rows - 1) * n,
        )
        for p in range(0, n, LANES):
            for i, r in enumerate((r0, r1, r2, r3)):
                prefetch(source, r + p + 4 * n)
                prefetch(add, r + p)
                prefetch(out, r + p)
                store(held, i * width + margin + p, load_first(source, r + p, n - p))
        for tile in range(len(tiles)):
            p, i = tile * LANES, margin + tiles[tile, 0]
            a0 = a1 = a2 = a3 = zero
            if len(add):
                a0, a1 = load_first(add, r0 + p, n - p), load_first(add, r1 + p, n - p)
                a2, a3 = load_first(add, r2 + p, n - p), load_first(add, r3 + p, n - p)
            for k in range(tiles[tile, 1], tiles[tile, 2]):
                w = load(weights, k * LANES)
                a0, a1 = fma(w, load(held, i), a0), fma(w, load(held, i + width), a1)
                a2, a3 = fma(w, load(held, i + 2 * width), a2), fma(w, load(held, i + 3 * width), a3)
                i += 1
            store_lanes(out, r0 + p, n - p, a0)
            store_lanes(out, r1 + p, n - p, a1)
            store_lanes(out, r2 + p, n - p, a2)
            store_lanes(out, r3 + p, n - p, a3)


@kernel
def gather(
    source: np.ndarray,
    out: np.ndarray,
    factor: float,
    first: int,
    ends: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Add sparse rows times `factor`, from row `first` on, to out (mode, point).

    A row is runs of eight weights along the last axis, each of which serves four modes at a time.
    `source` (mode, point) has a vector of padding.
    """
    modes, zero = len(out), splat(0.0)
    size = source.shape[1]
    for row in range(len(ends)):
        for m in range(0, modes, 4):
            m0, m1, m2, m3 = (
                m * size,
                min(m + 1, modes - 1) * size,
                min(m + 2, modes - 1) * size,
                min(m + 3, modes - 1) * size,
            )
            a0 = a1 = a2 = a3 = zero
            for run in range(np.uint64(ends[row - 1] if row else 0), np.uint64(ends[row])):
                prefetch(weights, run * np.uint64(LANES) + np.uint64(1024))
                w, at = widen(weights, run * np.uint64(LANES)), starts[run]
                a0, a1 = fma(w, load(source, m0 + at), a0), fma(w, load(source, m1 + at), a1)
                if m + 2 < modes:
                    a2, a3 = fma(w, load(source, m2 + at), a2), fma(w, load(source, m3 + at), a3)
            sums = (total(a0), total(a1), total(a2), total(a3))
            for i in range(min(4, modes - m)):
                out[m + i, first + row] += factor * sums[i]
