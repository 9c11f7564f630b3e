"""The exact law of a step when the drift is affine in the state and the volatility is free of it.

For dy = (b + A (y - y₀)) dt + noise of covariance Q dt, the step over h is Gaussian, with the mean
y₀ + e^(Ah) (y - y₀) + ∫ e^(As) b ds and the covariance ∫ e^(As) Q e^(A's) ds, both from s = 0 to h.
"""

import math
from typing import NamedTuple

import numpy as np

_SHORT = 1 / 8  # the largest norm of A h for which the series is summed
_TERMS = 12  # which is then exact to rounding


class LinearCoefficients(NamedTuple):
    drift: np.ndarray  # b, at the initial state
    slope: np.ndarray  # A
    covariance: np.ndarray  # Q


class Gaussian(NamedTuple):
    """y' = matrix y + shift + N(0, covariance)."""

    matrix: np.ndarray
    shift: np.ndarray
    covariance: np.ndarray

    @classmethod
    def around(
        cls, origin: np.ndarray, matrix: np.ndarray, move: np.ndarray, covariance: np.ndarray
    ) -> "Gaussian":
        """The law under which the mean of a step from `origin` is origin + move."""
        return cls(matrix, origin + move - (matrix * origin).sum(axis=1), covariance)


def exact_law(coefficients: LinearCoefficients, h: float, origin: np.ndarray, scale: np.ndarray) -> Gaussian:
    """`scale` is a typical length on each axis."""
    drift, slope, covariance = coefficients
    rates = np.diag(slope)
    if np.count_nonzero(slope) > np.count_nonzero(rates):
        return Gaussian.around(origin, *_coupled(coefficients, h, scale))
    return Gaussian.around(
        origin,
        np.diag(np.exp(h * rates)),
        h * mean_growth(h * rates) * drift,
        h * mean_growth(h * np.add.outer(rates, rates)) * covariance,
    )


def mean_growth(exponent: np.ndarray) -> np.ndarray:
    """(e^x - 1) / x."""
    safe = np.where(exponent == 0, 1e-300, exponent)
    return np.expm1(safe) / safe


def _coupled(
    coefficients: LinearCoefficients, h: float, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The matrix, the move and the covariance: by their series over a short time, which is then doubled."""
    drift, slope, noise = coefficients
    norm = np.abs(slope * scale / scale[:, None]).sum(axis=1).max() * h
    doublings = max(0, math.ceil(math.log2(norm / _SHORT + 1e-300)))
    short = h / 2**doublings
    terms = (np.eye(len(slope)), short * drift, short * noise)
    matrix, move, covariance = terms
    for n in range(1, _TERMS):
        spread = slope @ terms[2] * short / (n + 1)
        terms = (slope @ terms[0] * short / n, slope @ terms[1] * short / (n + 1), spread + spread.T)
        matrix, move, covariance = matrix + terms[0], move + terms[1], covariance + terms[2]
    for _ in range(doublings):
        matrix, move, covariance = (
            matrix @ matrix,
            move + matrix @ move,
            covariance + matrix @ covariance @ matrix.T,
        )
    return matrix, move, covariance
