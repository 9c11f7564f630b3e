"""Features of a min or a max: who leads, and how closely the rest follow.

What the largest of many prices will be depends on all that are near the top. A *soft maximum*, such as
τ log Σ exp(x_i / τ), is close to the expected maximum after noise of size τ. So a few of them, for several
τ, tell a fit nearly all that the contenders can.
"""

import numpy as np

from dswitch.numerics.simd import LANES, if_greater, kernel, load_first, minimum, splat, store_lanes

LEADERS = 3
_SOFT = 4  # soft maxima


def leaders(contenders: list[np.ndarray], largest: bool) -> list[np.ndarray]:
    """The three largest, or smallest, at each point."""
    better, worse = (np.maximum, np.minimum) if largest else (np.minimum, np.maximum)
    podium: list[np.ndarray] = []
    for contender in contenders:
        for place, holder in enumerate(podium):
            podium[place], contender = better(holder, contender), worse(holder, contender)
        if len(podium) < LEADERS:
            podium.append(contender)
    return podium


def standing(contenders: list[np.ndarray], largest: bool, reach: float) -> np.ndarray:
    """The leaders of more than three contenders, and then how crowded the top is: (feature, point).

    The crowding is log Σ w^p for p = 2, 4, 8 and 16, where w falls from 1 at the leader to 0 at `reach`
    behind it. That is a soft maximum's excess over the maximum, in units of τ = reach / p.
    """
    found = np.empty((LEADERS + _SOFT, len(contenders[0])))
    _standing(np.array(contenders, dtype=float), 1.0 if largest else -1.0, reach, found)
    np.log(found[LEADERS:], out=found[LEADERS:])
    return found


@kernel
def _standing(x: np.ndarray, sign: float, reach: float, found: np.ndarray) -> None:
    count, n = x.shape
    zero, one, signs, fall = splat(0.0), splat(1.0), splat(sign), splat(1 / reach)
    for p in range(0, n, LANES):
        first = second = third = splat(-np.inf)
        for a in range(count):
            own = signs * load_first(x, a * n + p, n - p)
            first, own = if_greater(own, first, own, first), minimum(own, first)
            second, own = if_greater(own, second, own, second), minimum(own, second)
            third = if_greater(own, third, own, third)
        sum2 = sum4 = sum8 = sum16 = zero
        for a in range(count):
            w = one - (first - signs * load_first(x, a * n + p, n - p)) * fall
            w = if_greater(w, zero, w, zero)
            w2 = w * w
            w4 = w2 * w2
            w8 = w4 * w4
            sum2, sum4, sum8, sum16 = sum2 + w2, sum4 + w4, sum8 + w8, sum16 + w8 * w8
        for row, leader in enumerate((first, second, third)):
            store_lanes(found, row * n + p, n - p, signs * leader)
        for row, total in enumerate((sum2, sum4, sum8, sum16)):  # 0 if the leader is infinite
            store_lanes(found, (LEADERS + row) * n + p, n - p, if_greater(total, one, total, one))
