"""One date ahead: E[profit over the interval + discounted value at the next date], from samples."""

import numpy as np

from dswitch.control.choice import Decision
from dswitch.control.modes import Modes
from dswitch.paths.walker import Arrival


def look_ahead(
    modes: Modes, arrival: Arrival, later: Decision, discount: float, weights: np.ndarray
) -> np.ndarray:
    """An estimate (mode, path) of the continuation value.

    Args:
        modes: The problem's.
        arrival: Where each path's samples go, and what they earn on the way.
        later: The decision at the next date, on those samples.
        discount: From the next date to this one.
        weights: (sample, path) of each path's first samples. Any further samples do not count.
    """
    counted = len(weights)
    values = later.value.reshape(len(modes), *arrival.earned.shape[1:])
    expected = discount * np.einsum("msp,sp->mp", values[:, :counted], weights)
    expected += np.einsum("isp,sp->ip", arrival.earned[:, :counted], weights)[modes.regime]
    if arrival.by_level is not None:
        expected[-len(arrival.by_level) :] = np.einsum("lsp,sp->lp", arrival.by_level[:, :counted], weights)
    return np.asarray(expected)
