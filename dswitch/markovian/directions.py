"""A covariance as a sum of λ e e', with λ > 0 and short integer vectors e."""

import itertools
import math
from functools import lru_cache

import numpy as np

Directions = list[tuple[np.ndarray, float]]

_LONGEST = {2: 6, 3: 3, 4: 2}  # a longer stride would step over what it should smooth
_MOST_AXES = 9  # the linear programme has 3^d / 2 unknowns


def decompose(covariance: np.ndarray) -> Directions | None:
    """The vectors and their variances, or None if it cannot be done with short vectors."""
    d = len(covariance)
    if not np.count_nonzero(covariance - np.diag(np.diag(covariance))):
        return list(zip(np.eye(d, dtype=np.int64), np.diag(covariance).tolist(), strict=True))
    if d > _MOST_AXES:
        return None
    if d > 3:
        return _by_programme(tuple(covariance.ravel().tolist()))
    found = _selling(covariance)
    return found if found and max(np.abs(e).max() for e, _ in found) <= _LONGEST[d] else None


def _selling(covariance: np.ndarray) -> Directions | None:
    """Selling's reduction: flip d + 1 integer vectors that sum to 0 until all their angles are obtuse."""
    d = len(covariance)
    base = np.vstack([np.eye(d, dtype=np.int64), np.full(d, -1)])
    pairs = list(itertools.combinations(range(d + 1), 2))
    tiny = 1e-12 * np.trace(covariance)
    for _ in range(100):
        products = np.einsum("ia,ab,jb->ij", base, covariance, base)
        i, j = max(pairs, key=lambda pair: products[pair])
        if products[i, j] <= tiny:
            break
        base[[k for k in range(d + 1) if k not in (i, j)]] += base[i] * (4 - d)
        base[i] *= -1
    else:
        return None
    found = []
    for pair in (pair for pair in pairs if products[pair] < -tiny):
        rest = np.delete(base, pair, axis=0)
        normal = rest[0, ::-1] * (1, -1) if d == 2 else np.cross(*rest)
        found.append((normal * np.sign(normal[normal != 0][0]), -float(products[pair])))
    return found


@lru_cache(maxsize=256)
def _by_programme(flat: tuple[float, ...]) -> Directions | None:
    from scipy.optimize import linprog

    d = math.isqrt(len(flat))
    matrix, upper = np.reshape(flat, (d, d)), np.triu_indices(d)
    target = matrix[upper] / matrix.max()
    for longest in range(1, _LONGEST.get(d, 1) + 1):
        every = itertools.product(range(-longest, longest + 1), repeat=d)
        vectors = np.array([e for e in every if e > (0,) * d and math.gcd(*e) == 1])
        squares = (vectors[:, upper[0]] * vectors[:, upper[1]]).T
        best = linprog((vectors**2).sum(axis=1) ** 2, A_eq=squares, b_eq=target, method="highs-ds")
        if best.success:
            used = best.x > 0
            variances = np.linalg.lstsq(squares[:, used], target, rcond=None)[0] * matrix.max()
            return [(e, float(v)) for e, v in zip(vectors[used], variances, strict=True) if v > 0]
    return None
