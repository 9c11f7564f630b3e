"""The kinks that a stock's moves put into its value, corrected as `kinks.correct` does a switch's.

Let D be what it gains to cross one cell of levels: C at its top, less C at its bottom, less the price of
the amount. If C is concave in the level, the best move gains max(D, 0) from each cell in its window. So
the kinks are where each cell's D crosses 0, whatever the level that the move starts from. If C is not
concave, a few of these kinks are not real, and their terms are as small as those of the ones missed.
"""

import numpy as np

from dswitch.markovian.kinks import crossing, terms
from dswitch.numerics.simd import inline, kernel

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

    `policy` is empty if there is one mode. `frame` is as in `kinks.correct`. The cells' terms are summed
    from the bottom up, so that a window of any width takes one difference.
    """
    size, n = len(levels), value.shape[1]
    gain, slot, kinked = np.empty(n), np.full(n, -1), np.empty(n, np.int64)
    sums = np.empty((size, n))  # by level, and by the slot of each point that is beside a kink
    for held in range(len(regime)):
        for side in range(2):
            count = 0
            for cell in range(size - 1):
                row, width = held * size + cell, levels[cell + 1] - levels[cell]
                for q in range(count):
                    sums[cell + 1, q] = sums[cell, q]
                if barred[held, cell] + barred[held, cell + 1] == 0 and width > 0:
                    for p in range(n):
                        gain[p] = continuation[row + 1, p] - continuation[row, p] - prices[side, p] * width
                    count = _add_cell(sums, cell + 1, gain, frame, slot, kinked, count)
            for i in range(size if count else 0):
                low, high = spans[regime[held], side, i, 0], spans[regime[held], side, i, 1]
                if high <= low:
                    continue
                (first, below), (last, above) = _place(levels, low), _place(levels, high)
                for m in range(len(target)):
                    row = m * size + i
                    for q in range(count):
                        if len(policy) == 0 or target[m, policy[row, kinked[q]]] == held:
                            top = sums[last, q] + above * (sums[last + 1, q] - sums[last, q])
                            bottom = sums[first, q] + below * (sums[first + 1, q] - sums[first, q])
                            value[row, kinked[q]] += top - bottom
            for q in range(count):
                slot[kinked[q]] = -1


@inline
def _place(levels: np.ndarray, level: float) -> tuple[int, float]:
    """The cell that holds a level, or the nearest, and the share of it that is below the level."""
    cell = min(max(int(np.searchsorted(levels, level, "right")) - 1, 0), len(levels) - 2)
    width = levels[cell + 1] - levels[cell]
    return cell, min(max((level - levels[cell]) / width, 0.0), 1.0) if width > 0 else 0.0


@kernel
def _add_cell(
    sums: np.ndarray,
    top: int,
    gain: np.ndarray,
    frame: np.ndarray,
    slot: np.ndarray,
    kinked: np.ndarray,
    count: int,
) -> int:
    """Add to sums[top] the terms where one cell's gain changes sign. Returns the new count of slots."""
    n = len(gain)
    for a in range(frame.shape[1]):
        stride = frame[1, a]
        for start in range(0, n - stride if frame[2, a] else 0, _RUN):
            end, found = min(start + _RUN, n - stride), 0
            for q in range(np.uint64(start), np.uint64(end)):
                found += (gain[q] > 0) != (gain[q + np.uint64(stride)] > 0)
            for p in range(start, end if found else start):
                if (gain[p] > 0) == (gain[p + stride] > 0):
                    continue
                left, right = _terms_at(gain, p, a, frame)
                for point, term in ((p, left), (p + stride, right)):
                    if slot[point] < 0:
                        slot[point], kinked[count] = count, point
                        for level in range(top + 1):
                            sums[level, count] = 0.0
                        count += 1
                    sums[top, slot[point]] += term
    return count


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
