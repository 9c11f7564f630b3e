"""The best choices along paths whose whole future is known, for the dual bound."""

import math

import numpy as np

from dswitch.control.choice import Decision
from dswitch.control.control import Control
from dswitch.control.modes import Modes
from dswitch.control.stock import StockControl, Trade
from dswitch.numerics.simd import kernel
from dswitch.process.points import Points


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

    def best(self, last: Decision) -> np.ndarray:
        """The largest total (start, path), given the decision at the horizon."""
        return np.asarray(self._best.max(axis=1))


class StockHindsight:
    """The same with a stock. Moves may end between levels, so this must go backwards.

    It keeps each date's increment of the martingale, Ĉ less the discounted v of the next date, and then
    solves the problem along each path with that added to what follows.
    """

    def __init__(self, control: StockControl, starts: np.ndarray) -> None:
        self._control, self._starts = control, starts
        self._step_discount = math.exp(-control.problem.discount * control.limits.times[1])
        self._states: list[np.ndarray] = []
        self._increments: list[np.ndarray] = []
        self._expected: np.ndarray | None = None

    def advance(self, decision: Decision, expected: np.ndarray, discount: float) -> None:
        assert isinstance(decision.trade, Trade)
        self._close_interval(decision)
        self._states.append(np.array(decision.trade.points.y))
        self._expected = expected

    def best(self, last: Decision) -> np.ndarray:
        assert isinstance(last.trade, Trade)
        self._close_interval(last)
        control, decision = self._control, last
        for k in range(control.dates - 1, -1, -1):
            points = Points(last.trade.points.dynamics, self._states.pop())
            continuation = self._step_discount * decision.value + self._increments.pop()
            decision = control.switch(continuation, points, float(control.limits.times[k]))
        value = control.act(control.start(self._starts, decision.value.shape[1]), decision).value
        assert value is not None
        return value

    def _close_interval(self, decision: Decision) -> None:
        if self._expected is not None:  # increments are small beside values, so singles keep enough of them
            self._increments.append(
                (self._expected - self._step_discount * decision.value).astype(np.float32)
            )


def make_hindsight(control: Control, starts: np.ndarray, initial: np.ndarray) -> Hindsight | StockHindsight:
    """`initial` is the rule's own value (start, path) at time 0."""
    if isinstance(control, StockControl):
        return StockHindsight(control, starts)
    return Hindsight(control.modes, starts, initial)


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
