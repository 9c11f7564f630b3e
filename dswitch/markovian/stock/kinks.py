"""The kinks that a stock's moves put into its value, corrected as `kinks.correct` does a switch's.

Let D be what it gains to cross one cell of levels: C at its top, less C at its bottom, less the price of
the amount. If C is concave in the level, the best move gains max(D, 0) from each cell in its window. So
the kinks are where each cell's D crosses 0, whatever the level that the move starts from. If C is not
concave, a few of these kinks are not real, and their terms are as small as those of the ones missed.
"""

import numpy as np

from dswitch.markovian.kinks import crossing, terms
from dswitch.numerics.simd import kernel

_RUN = 32  # cells that are tested at once for having no kink


@kernel
def correct_moves(
    value: np.ndarray,
    policy: np.ndarray,
    continuation: np.ndarray,
    barred: np.ndarray,
    regime: np.ndarray,
    target: np.ndarray,
    levels: np.ndarray,
    spans: np.ndarray,
    prices: np.ndarray,
    frame: np.ndarray,
) -> None:
    """Add the terms to value (row, point). `spans` (regime, side, level, end) has the windows' ends.

    `policy` is empty if there is one mode. `frame` is as in `kinks.correct`.
    """
    size, n, d = len(levels), value.shape[1], frame.shape[1]
    gain = np.empty(n)
    for held in range(len(regime)):
        for cell in range(size - 1):
            bottom, top, row = levels[cell], levels[cell + 1], held * size + cell
            if barred[held, cell] + barred[held, cell + 1] < 0 or top <= bottom:
                continue
            for side in range(2):
                first, last = size, -1  # the levels whose windows meet the cell
                for i in range(size):
                    if min(spans[regime[held], side, i, 1], top) > max(
                        spans[regime[held], side, i, 0], bottom
                    ):
                        first, last = min(first, i), i
                if last < 0:
                    continue
                for p in range(n):
                    gain[p] = (
                        continuation[row + 1, p] - continuation[row, p] - prices[side, p] * (top - bottom)
                    )
                for a in range(d):
                    stride = frame[1, a]
                    for start in range(0, n - stride if frame[2, a] else 0, _RUN):
                        end, found = min(start + _RUN, n - stride), 0
                        for q in range(np.uint64(start), np.uint64(end)):
                            found += (gain[q] > 0) != (gain[q + np.uint64(stride)] > 0)
                        for p in range(start, end if found else start):
                            if (gain[p] > 0) == (gain[p + stride] > 0):
                                continue
                            left, right = _terms_at(gain, p, a, frame)
                            for i in range(first, last + 1):
                                ends = spans[regime[held], side, i]
                                share = max(min(ends[1], top) - max(ends[0], bottom), 0.0) / (top - bottom)
                                for m in range(len(target)):
                                    if len(policy) == 0 or target[m, policy[m * size + i, p]] == held:
                                        value[m * size + i, p] += share * left
                                        value[m * size + i, p + stride] += share * right


@kernel
def _terms_at(gain: np.ndarray, p: int, a: int, frame: np.ndarray) -> tuple[float, float]:
    """For the cell from point p along axis a, in which the gain changes sign. Near an end there are none."""
    stride, sign = frame[1, a], 1.0 if gain[p] <= 0 else -1.0
    for b in range(frame.shape[1]):
        if frame[2, b] and not 1 <= p // frame[1, b] % frame[0, b] < frame[0, b] - 1 - (b == a):
            return 0.0, 0.0
    share, slope, bend = crossing(
        sign * gain[p - stride], sign * gain[p], sign * gain[p + stride], sign * gain[p + 2 * stride]
    )
    if not slope:
        return 0.0, 0.0
    sideways = 0.0
    for b in range(frame.shape[1]):
        if frame[2, b] and b != a:
            up, down = p + frame[1, b], p - frame[1, b]
            near, far = gain[up] - gain[down], gain[up + stride] - gain[down + stride]
            sideways += ((near + share * (far - near)) / 2) ** 2
    left, right = terms(share, slope, bend, sideways)
    return left, right
