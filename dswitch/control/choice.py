"""The switch, which both methods and the policy tools share: v_i = max over j of (C_j - c_ij)."""

from typing import NamedTuple

import numpy as np

from dswitch.control.costs import Costs
from dswitch.control.modes import Modes
from dswitch.numerics.simd import LANES, if_greater, kernel, load_first, prefetch, splat, store_lanes


class Decision(NamedTuple):
    """The switch at one date, on some points. The arrays are (mode, point)."""

    continuation: np.ndarray  # C: the value of being in the mode once the date's switch is over
    value: np.ndarray  # v: the value before the switch
    policy: np.ndarray  # the regime j that attains it; a tie stays in i
    costs: Costs
    trade: object = None  # with a stock, a `stock.Trade`


def switch(modes: Modes, continuation: np.ndarray, costs: Costs) -> Decision:
    """The decision for continuation values (mode, *points)."""
    continuation = np.ascontiguousarray(continuation, dtype=float)
    decision = Decision(
        continuation, np.empty(continuation.shape), np.empty(continuation.shape, np.int16), costs
    )
    switch_into(modes, decision)
    return decision


def switch_into(modes: Modes, decision: Decision) -> None:
    """Fill in a decision's value and policy. Its arrays must be contiguous."""
    continuation, value, policy, costs, _ = decision
    if continuation.ndim != 2:
        continuation, value, policy = (
            array.reshape(len(modes), -1) for array in (continuation, value, policy)
        )
    _choose(continuation, modes.regime, modes.target, modes.floor, *costs, value, policy)


@kernel
def _choose(
    continuation: np.ndarray,
    regime: np.ndarray,
    target: np.ndarray,
    floor: np.ndarray,
    fixed: np.ndarray,
    row: np.ndarray,
    varying: np.ndarray,
    value: np.ndarray,
    policy: np.ndarray,
) -> None:
    """For eight points at a time: start from staying, and take any switch that is strictly better."""
    modes, n = continuation.shape
    splat(0.0)
    for p in range(0, n, LANES):
        count = min(LANES, n - p)
        for m in range(modes):
            i = regime[m]
            prefetch(continuation, m * n + p + 16 * LANES)
            best, least = load_first(continuation, target[m, i] * n + p, count), splat(floor[m])
            best = if_greater(least, best, least, best)
            choice = splat(float(i))
            for j in range(target.shape[1]):
                to = target[m, j]
                if to < 0 or j == i:
                    continue
                rival, least = load_first(continuation, to * n + p, count), splat(floor[to])
                rival = if_greater(least, rival, least, rival)
                if row[i, j] < 0:
                    rival = rival - splat(fixed[i, j])
                else:
                    rival = rival - load_first(varying, row[i, j] * n + p, count)
                choice = if_greater(rival, best, splat(float(j)), choice)
                best = if_greater(rival, best, rival, best)
            store_lanes(value, m * n + p, count, best)
            store_lanes(policy, m * n + p, count, choice)
