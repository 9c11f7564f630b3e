"""One date ahead: E[profit over the interval + discounted value at the next date], from samples."""

import numpy as np

from dswitch.control.choice import Decision
from dswitch.control.modes import Modes
from dswitch.paths.walker import Arrival


def look_ahead(
    modes: Modes,
    arrival: Arrival,
    later: Decision,
    discount: float,
    weights: np.ndarray,
    guess: np.ndarray | None = None,
) -> np.ndarray:
    """An estimate (mode, path) of the continuation value.

    Args:
        modes: The problem's.
        arrival: Where each path's samples go, and what they earn on the way.
        later: The decision at the next date, on those samples.
        discount: From the next date to this one.
        weights: (sample, path) of each path's first samples. Any further samples do not count.
        guess: Of the answer, made without the samples. Where jumps are weighted, the weights add up to 1 only
            on average, and the rest goes to this. Without it they are scaled, which has a slight bias.
    """
    counted = len(weights)
    if arrival.likelihood is not None:
        weights = weights * arrival.likelihood.reshape(-1, weights.shape[1])[:counted]
        weights = weights / weights.sum(axis=0) if guess is None else weights
    values = later.value.reshape(len(modes), *arrival.earned.shape[1:])
    expected = discount * np.einsum("msp,sp->mp", values[:, :counted], weights)
    expected += np.einsum("isp,sp->ip", arrival.earned[:, :counted], weights)[modes.regime]
    if arrival.by_level is not None:
        expected[-len(arrival.by_level) :] = np.einsum("lsp,sp->lp", arrival.by_level[:, :counted], weights)
    if arrival.likelihood is not None and guess is not None:
        expected += (1 - weights.sum(axis=0)) * guess
    return np.asarray(expected)
