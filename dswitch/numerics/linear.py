"""Arithmetic on many points at once, whose bits do not depend on how many threads BLAS has."""

import math

import numpy as np

from dswitch.numerics.simd import (
    LANES,
    fma,
    fused,
    kernel,
    load,
    load_first,
    plain,
    splat,
    store,
    store_lanes,
)


def affine(matrix: np.ndarray, points: np.ndarray, shift: np.ndarray | None = None) -> np.ndarray:
    """matrix @ points + shift, over the first axis of `points`."""
    out = np.empty((len(matrix), *points.shape[1:]))
    shift = np.zeros(len(matrix)) if shift is None else np.array(shift, dtype=float)
    if out.size:
        flat = plain(points).reshape(len(points), out[0].size)
        _affine(np.array(matrix, dtype=float, order="C"), shift, flat, out.reshape(len(matrix), -1))
    return out


def add_affine(base: np.ndarray, matrix: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """base (axis, point) + matrix @ samples (column, sample, point), by (axis, sample, point)."""
    diagonal = np.diagonal(matrix)
    is_diagonal = matrix.shape[0] == matrix.shape[1] and np.count_nonzero(matrix) == np.count_nonzero(
        diagonal
    )
    if not is_diagonal:
        out = affine(matrix, samples)
        out += base[:, None]
        return out
    out = np.empty(samples.shape)
    _add_scaled(plain(base), diagonal.copy(), plain(samples), out)
    return out


@fused
def _add_scaled(base: np.ndarray, scales: np.ndarray, samples: np.ndarray, out: np.ndarray) -> None:
    for a, scale in enumerate(scales):
        for s in range(samples.shape[1]):
            start, sample, row = base[a], samples[a, s], out[a, s]
            for p in range(len(row)):
                row[p] = start[p] + scale * sample[p]


@kernel
def _affine(matrix: np.ndarray, shift: np.ndarray, points: np.ndarray, out: np.ndarray) -> None:
    n, used = points.shape[1], [np.nonzero(row)[0] for row in matrix]
    for first in range(0, n, 32 * LANES):
        for a in range(len(matrix)):
            columns = used[a]
            last = min(first + 32 * LANES, n)
            whole = last - (last - first) % (4 * LANES)
            for p in range(first, whole, 4 * LANES):  # four sums at once, since each waits for its last term
                s0 = s1 = s2 = s3 = splat(shift[a])
                for b in columns:
                    weight, at = splat(matrix[a, b]), b * n + p
                    s0, s1 = fma(weight, load(points, at), s0), fma(weight, load(points, at + LANES), s1)
                    s2, s3 = (
                        fma(weight, load(points, at + 2 * LANES), s2),
                        fma(weight, load(points, at + 3 * LANES), s3),
                    )
                store(out, a * n + p, s0)
                store(out, a * n + p + LANES, s1)
                store(out, a * n + p + 2 * LANES, s2)
                store(out, a * n + p + 3 * LANES, s3)
            for p in range(whole, last, LANES):
                count, total = min(LANES, n - p), splat(shift[a])
                for b in columns:
                    total = fma(splat(matrix[a, b]), load_first(points, b * n + p, count), total)
                store_lanes(out, a * n + p, count, total)


def exponential(y: np.ndarray) -> np.ndarray:
    """np.exp to within two units in the last place. NumPy's own is scalar without AVX-512."""
    out = np.empty(len(y))
    return out if _exponential(plain(y), out) else np.exp(y)


_TAYLOR = tuple(1 / math.factorial(n) for n in range(13, -1, -1))


@fused
def _exponential(y: np.ndarray, out: np.ndarray) -> bool:
    """False if some exponent is too large for this, or NaN."""
    tame = 0
    for p in range(len(y)):
        tame += abs(y[p]) < 700
        # Adding 1.5 * 2^52 rounds to an integer, and leaves it in the low bits.
        shifted = y[p] * 1.4426950408889634 + 6755399441055744.0
        power = shifted - 6755399441055744.0
        rest, total = y[p] - power * 0.6931471803691238 - power * 1.9082149292705877e-10, 0.0
        for coefficient in _TAYLOR:
            total = total * rest + coefficient
        out[p] = total * np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return tame == len(y)


@kernel
def root(covariance: np.ndarray) -> np.ndarray:
    """The lower-triangular L with L L' = covariance, which may be singular."""
    d = len(covariance)
    factor = np.zeros((d, d))
    for a in range(d):
        for b in range(a, d):
            rest = covariance[b, a]
            for c in range(a):
                rest -= factor[a, c] * factor[b, c]
            if b == a and rest <= 1e-12 * covariance[a, a]:
                break
            factor[b, a] = np.sqrt(rest) if b == a else rest / factor[a, a]
    return factor
