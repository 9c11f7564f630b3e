"""The loops that take expectations on the lattice. Arrays are flat, and the last axis is never cut."""

import numpy as np

from dswitch.simd import LANES, fma, kernel, lane, load, load_lanes, splat, store, store_lanes

_STRIP = 16 * LANES
_1, _2, _3 = np.arange(1, 4, dtype=np.uint64)  # unsigned indices skip the test for negative ones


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
    d, radius, zero = frame.shape[1], len(weights) - 1, splat(0.0)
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
                centre = load_lanes(source, i, 0, n - p, zero)
                total = own * centre
                for k in range(1, reach + 1):
                    low, high = k * margin - p, n - k * margin - p
                    pair = load_lanes(source, i + k * jump, low, high, centre)
                    total = fma(
                        splat(weights[k]), pair + load_lanes(source, i - k * jump, low, high, centre), total
                    )
                store_lanes(out, row * n + p, n - p, total)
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
                    store(strip, i * _STRIP + p, load_lanes(source, at + p, 0, width - p, zero))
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
    rows, zero = len(out) // n, splat(0.0)
    for row in range(0, rows, 4):
        r0, r1, r2, r3 = (
            row * n,
            min(row + 1, rows - 1) * n,
            min(row + 2, rows - 1) * n,
            min(row + 3, rows - 1) * n,
        )
        for tile in range(len(tiles)):
            p, i = tile * LANES, tiles[tile, 0]
            a0 = a1 = a2 = a3 = zero
            if len(add):
                a0, a1 = load_lanes(add, r0 + p, 0, n - p, zero), load_lanes(add, r1 + p, 0, n - p, zero)
                a2, a3 = load_lanes(add, r2 + p, 0, n - p, zero), load_lanes(add, r3 + p, 0, n - p, zero)
            for k in range(tiles[tile, 1], tiles[tile, 2]):
                w = load(weights, k * LANES)
                if 0 <= i <= n - LANES:
                    a0, a1 = fma(w, load(source, r0 + i), a0), fma(w, load(source, r1 + i), a1)
                    a2, a3 = fma(w, load(source, r2 + i), a2), fma(w, load(source, r3 + i), a3)
                else:
                    a0 = fma(w, load_lanes(source, r0 + i, -i, n - i, zero), a0)
                    a1 = fma(w, load_lanes(source, r1 + i, -i, n - i, zero), a1)
                    a2 = fma(w, load_lanes(source, r2 + i, -i, n - i, zero), a2)
                    a3 = fma(w, load_lanes(source, r3 + i, -i, n - i, zero), a3)
                i += 1
            store_lanes(out, r0 + p, n - p, a0)
            store_lanes(out, r1 + p, n - p, a1)
            store_lanes(out, r2 + p, n - p, a2)
            store_lanes(out, r3 + p, n - p, a3)


@kernel
def gather(
    mixed: np.ndarray, out: np.ndarray, first: int, ends: np.ndarray, columns: np.ndarray, weights: np.ndarray
) -> None:
    """Add sparse rows, from row `first` on, to out (mode, point).

    `mixed` has the modes innermost and a vector of padding, so that one index and one weight serve all.
    """
    modes = len(out)
    for group in range(0, modes, LANES):
        entry = 0
        for row in range(len(ends)):
            a0 = a1 = a2 = a3 = splat(0.0)
            while entry + 4 <= ends[row]:
                e = np.uint64(entry)
                a0 = fma(splat(weights[e]), load(mixed, columns[e] * modes + group), a0)
                a1 = fma(splat(weights[e + _1]), load(mixed, columns[e + _1] * modes + group), a1)
                a2 = fma(splat(weights[e + _2]), load(mixed, columns[e + _2] * modes + group), a2)
                a3 = fma(splat(weights[e + _3]), load(mixed, columns[e + _3] * modes + group), a3)
                entry += 4
            while entry < ends[row]:
                a0 = fma(splat(weights[entry]), load(mixed, columns[entry] * modes + group), a0)
                entry += 1
            total = (a0 + a1) + (a2 + a3)
            for m in range(min(LANES, modes - group)):
                out[group + m, first + row] += lane(total, m)
