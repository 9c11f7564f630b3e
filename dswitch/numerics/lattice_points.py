"""Quasi-random normal samples: randomly shifted rank-1 lattices (Sloan and Joe 1994).

Sample s of n has the uniform frac(s g_a / n + shift_a) on axis a, which is folded by the tent map and turned
into a normal. The shifts are random, so each sample is exactly standard normal and any mean is unbiased.
Together the samples cover each axis, and most pairs of axes, far more evenly than independent ones do.
"""

from functools import cache, lru_cache
from statistics import NormalDist

import numpy as np

from dswitch.numerics.simd import fused, peek

_INTERACTION = 0.3  # the axes' weights in the choice of a lattice, added up
# The quantile is a cubic on each of 2^6 pieces of each octave of the tail's probability, good to 1e-9.
_PIECE_BITS, _OCTAVES = 6, 54
_LEAST_TAIL = 2.0**-_OCTAVES
_LOW_BITS = 52 - _PIECE_BITS  # of a double: they give its place within a piece
_FIRST_PIECE = (1023 - _OCTAVES) << _PIECE_BITS


def lattice_normals(rng: np.random.Generator, d: int, samples: int, paths: int) -> np.ndarray:
    """Normals (axis, sample, path), with other shifts on each path.

    `samples` is a power of 2, and at least 4. Their second half mirrors the first.
    """
    normals = np.empty((d, samples, paths))
    _fill(_generators(d, samples), rng.random((d, paths)), _quantile_pieces(), normals)
    return normals


@lru_cache(maxsize=32)
def _generators(d: int, n: int) -> np.ndarray:
    """Each axis in turn takes the odd g that adds least to the worst error over smooth functions."""
    candidates = np.arange(1, n // 2, 2)
    x = np.outer(candidates, np.arange(1, n // 2)) % n / n  # the other points mirror these, or ignore g
    factors = 1 + _INTERACTION / d * 2 * np.pi**2 * (x * x - x + 1 / 6)
    product, chosen = np.ones(x.shape[1]), np.empty(d, np.int64)
    for a in range(d):
        best = np.einsum("cs,s->c", factors, product).argmin() if a else 0  # at first, all are alike
        chosen[a], product = candidates[best], product * factors[best]
    return chosen


@cache
def _quantile_pieces() -> np.ndarray:
    """Hermite cubics (piece, power) for the normal quantile, on probabilities up to 1/2."""
    pieces = _FIRST_PIECE + np.arange(((_OCTAVES - 1) << _PIECE_BITS) + 2)
    edges = (pieces << _LOW_BITS).view(np.float64)
    z = np.array(list(map(NormalDist().inv_cdf, edges.tolist())))
    slopes, widths, rise = np.sqrt(2 * np.pi) * np.exp(z * z / 2), np.diff(edges), np.diff(z)
    left, right = slopes[:-1] * widths, slopes[1:] * widths
    return np.column_stack([z[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])


@fused
def _fill(generators: np.ndarray, shifts: np.ndarray, pieces: np.ndarray, normals: np.ndarray) -> None:
    d, n, paths = normals.shape
    half = n // 2 * paths
    place, at = np.empty(half), np.empty(half, np.int64)
    for a in range(d):
        own = normals[a].reshape(2, half)
        z, mirrored, shift = own[0], own[1], shifts[a]
        for s in range(n // 2):
            row, offset = z[s * paths : (s + 1) * paths], s * generators[a] % n / n
            for p in range(paths):
                x = shift[p] + offset
                row[p] = abs(2 * (x - np.floor(x)) - 1) - 0.5  # the folded uniform, less 1/2
        for i in range(half):
            bits = np.float64(max(0.5 - abs(z[i]), _LEAST_TAIL)).view(np.int64)
            at[i] = 4 * ((bits >> _LOW_BITS) - _FIRST_PIECE)
            # With the exponent of 1, the low bits read as 1 + place / 2^_PIECE_BITS.
            one_and_place = np.int64(bits & (2**_LOW_BITS - 1) | 1023 << 52).view(np.float64)
            place[i] = (one_and_place - 1) * 2**_PIECE_BITS
        for i in range(half):
            x, j = place[i], at[i]
            place[i] = peek(pieces, j) + x * (
                peek(pieces, j + 1) + x * (peek(pieces, j + 2) + x * peek(pieces, j + 3))
            )
        for i in range(half):
            z[i] = np.copysign(place[i], z[i])
            mirrored[i] = -z[i]
