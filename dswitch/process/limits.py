"""Steps that end near a state's `min` or `max`."""

import numpy as np


def hold(y: np.ndarray, low: float, high: float, reflects: bool) -> np.ndarray:
    """Keep y within its limits.

    A noisy state that is held at a limit at every instant is reflected there. Folding a step back
    gets that law to first order in h, where clipping it would leave an error of order √h.
    """
    if reflects:
        y = np.where(y < low, 2 * low - y, y)
        y = np.where(y > high, 2 * high - y, y)
    return np.clip(y, low, high)


def positive(mean: np.ndarray, variance: np.ndarray, z: np.ndarray) -> np.ndarray:
    """A polynomial in the normal z that is never negative and has this mean and variance.

    It is for the distance to a limit at which the volatility vanishes, as a square root's does. Up to
    a relative variance of 2 it is Andersen's quadratic; beyond, a mixture of z² and z⁴.
    """
    mean = np.maximum(mean, 1e-300)
    with np.errstate(over="ignore"):
        relative = np.clip(variance / mean / mean, 1e-12, 32 / 3)
    inverse = 2 / np.minimum(relative, 2)
    centre = inverse - 1 + np.sqrt(inverse * (inverse - 1))
    quartic = (np.sqrt(16 + 56 / 3 * np.maximum(relative - 2, 0)) - 4) * 3 / 28
    return mean * ((1 - quartic) * (np.sqrt(centre) + z) ** 2 / (1 + centre) + quartic * z**4 / 3)
