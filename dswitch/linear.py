"""Small linear algebra whose bits do not depend on how many threads BLAS has."""

import numpy as np

from dswitch.simd import LANES, fma, kernel, load_lanes, splat, store_lanes


def affine(matrix: np.ndarray, points: np.ndarray, shift: np.ndarray | None = None) -> np.ndarray:
    """matrix @ points + shift, over the first axis of `points`."""
    out = np.empty((len(matrix), *points.shape[1:]))
    shift = np.zeros(len(matrix)) if shift is None else np.array(shift, dtype=float)
    if out.size:
        flat = np.require(points, float, "CW").reshape(len(points), out[0].size)
        _affine(np.array(matrix, dtype=float, order="C"), shift, flat, out.reshape(len(matrix), -1))
    return out


@kernel
def _affine(matrix: np.ndarray, shift: np.ndarray, points: np.ndarray, out: np.ndarray) -> None:
    n, zero = points.shape[1], splat(0.0)
    for first in range(0, n, 32 * LANES):
        for a in range(len(matrix)):
            columns = np.nonzero(matrix[a])[0]
            for p in range(first, min(first + 32 * LANES, n), LANES):
                count, total = min(LANES, n - p), splat(shift[a])
                for b in columns:
                    total = fma(splat(matrix[a, b]), load_lanes(points, b * n + p, 0, count, zero), total)
                store_lanes(out, a * n + p, count, total)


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
