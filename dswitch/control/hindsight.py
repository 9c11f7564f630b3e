"""The best choices along paths whose whole future is known, for the dual bound."""

import numpy as np

from dswitch.control.choice import Decision
from dswitch.control.modes import Modes
from dswitch.numerics.simd import kernel


class Hindsight:
    """Dynamic programming forwards along each path.

    For each starting regime and path, it keeps the largest total with which each mode can be reached.
    """

    def __init__(self, modes: Modes, starts: np.ndarray, initial: np.ndarray) -> None:
        """`initial` is the total (start, path) before any choice, for each of the regimes `starts`."""
        self._modes = modes
        self._best = np.full((len(starts), len(modes), initial.shape[1]), -np.inf)
        self._best[np.arange(len(starts)), starts] = initial

    def advance(self, decision: Decision, expected: np.ndarray, discount: float) -> None:
        """Go through one date, at which going from mode m to m' adds discount * (expected[m'] -
        cost - v[m])."""
        modes = self._modes
        self._best = _advance(
            self._best, expected, decision.value, discount, modes.regime, modes.target, *decision.costs
        )

    @property
    def best(self) -> np.ndarray:
        """The largest total (start, path) so far."""
        return np.asarray(self._best.max(axis=1))


@kernel
def _advance(
    best: np.ndarray,
    expected: np.ndarray,
    value: np.ndarray,
    discount: float,
    regime: np.ndarray,
    target: np.ndarray,
    fixed: np.ndarray,
    row: np.ndarray,
    varying: np.ndarray,
) -> np.ndarray:
    """From the best total (start, mode, path) with which each mode is reached at one date, the next."""
    following, gain = np.full(best.shape, -np.inf), np.empty(best.shape[2])
    for m in range(len(target)):
        for j, to in enumerate(target[m]):
            if to < 0:
                continue
            r = row[regime[m], j]
            for p in range(len(gain)):
                gain[p] = discount * (
                    expected[to, p] - value[m, p] - (fixed[regime[m], j] if r < 0 else varying[r, p])
                )
            for start in range(len(best)):
                for p in range(len(gain)):
                    following[start, to, p] = max(following[start, to, p], best[start, m, p] + gain[p])
    return following
