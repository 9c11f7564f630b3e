"""The standard laws from which a jump's size is drawn."""

import numpy as np

_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)
# Beyond these, the law has a chance of about 1e-12.
RANGES = {"normal": (-7.0, 7.0), "exponential": (1e-12, 28.0), "uniform": (1e-12, 1 - 1e-12)}


def quantile(draw: str, u: np.ndarray) -> np.ndarray:
    """The draws below which the law has the shares u."""
    if draw == "normal":
        from scipy.special import ndtri

        return np.asarray(ndtri(u))
    return -np.log1p(-u) if draw == "exponential" else u


def quadrature(draw: str, panels: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for an expectation: Gauss's three points in each of so many equal panels."""
    low, high = RANGES[draw]
    shares = (np.arange(panels)[:, None] + (1 + _GAUSS_NODES) / 2).ravel() / panels
    nodes, weights = low + (high - low) * shares, np.tile(_GAUSS_WEIGHTS, panels)
    if draw != "uniform":
        weights = weights * np.exp(-(nodes**2) / 2 if draw == "normal" else -nodes)
    return nodes, weights / weights.sum()
