"""The best move of a stock: the largest C(y) - price * (y - b) over a window of next levels y.

Here b is the level less its loss, so y - b is the move. The price is `buy` where that is positive and `sell`
where it is negative, which makes two windows. C is linear between the grid's levels, so the maximum is at
one of those or at an end of the window. It need not be concave.
"""

import numpy as np

from dswitch.numerics.simd import (
    LANES,
    fma,
    if_greater,
    inline,
    kernel,
    load,
    load_first,
    splat,
    store,
    store_lanes,
)

_BUYING, _SELLING = 0, 1
_TILE = 4 * LANES  # points that share the work of following the windows
# A window's entries: the first and last level inside it, and each end's cell, or -1 if it is on a level.
_FIRST, _LAST, _LOW_CELL, _HIGH_CELL = 0, 1, 2, 3


@inline
def _cell(levels: np.ndarray, first: int, last: int, y: float, slack: float) -> tuple[int, float]:
    """The last of the levels first..last that is not above y, and the share of the next cell below y."""
    low, high = first, last
    while low < high:
        middle = (low + high + 1) // 2
        if levels[middle] <= y + slack:
            low = middle
        else:
            high = middle - 1
    if low == last or y - levels[low] <= slack:
        return low, 0.0
    return low, (y - levels[low]) / (levels[low + 1] - levels[low])


@inline
def _window(
    levels: np.ndarray, first: int, last: int, base: float, least: float, most: float, side: int, slack: float
) -> tuple[int, int, int, float, int, float]:
    """One side's window: the levels inside it, and then the cell and share of each of its ends."""
    low = max(base + (max(least, 0.0) if side == _BUYING else least), levels[first])
    high = min(base + (most if side == _BUYING else min(most, 0.0)), levels[last])
    if low > high + slack:
        return 0, -1, -1, 0.0, -1, 0.0
    low_cell, low_share = _cell(levels, first, last, low, slack)
    high_cell, high_share = _cell(levels, first, last, max(high, low), slack)
    inside = low_cell + 1 if low_share else low_cell
    return (
        inside,
        high_cell,
        low_cell if low_share else -1,
        low_share,
        high_cell if high_share else -1,
        high_share,
    )


@kernel
def windows(
    levels: np.ndarray,
    first: int,
    last: int,
    bases: np.ndarray,
    least: np.ndarray,
    most: np.ndarray,
    slack: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Each window (regime, side, level now) among the next date's `levels`: its entries, and its
    ends' shares."""
    entries = np.empty((len(least), 2, len(bases), 4), np.int64)
    shares = np.empty((len(least), 2, len(bases), 2))
    for j in range(len(least)):
        for side in range(2):
            for i in range(len(bases)):
                found = _window(levels, first, last, bases[i], least[j, i], most[j, i], side, slack)
                entries[j, side, i, _FIRST], entries[j, side, i, _LAST] = found[0], found[1]
                entries[j, side, i, _LOW_CELL], shares[j, side, i, 0] = found[2], found[3]
                entries[j, side, i, _HIGH_CELL], shares[j, side, i, 1] = found[4], found[5]
    return entries, shares


@inline
def _larger(gains: np.ndarray, targets: np.ndarray, into: int, a: int, b: int) -> None:
    """Make row `into` the larger of rows a and b, with the level that attains it unless `targets`
    is empty."""
    if len(targets):
        for q in range(0, _TILE, LANES):
            first, second = load(targets, a * _TILE + q), load(targets, b * _TILE + q)
            chosen = if_greater(load(gains, b * _TILE + q), load(gains, a * _TILE + q), second, first)
            store(targets, into * _TILE + q, chosen)
    for q in range(0, _TILE, LANES):
        first, second = load(gains, a * _TILE + q), load(gains, b * _TILE + q)
        store(gains, into * _TILE + q, if_greater(second, first, second, first))


@inline
def _between(gains: np.ndarray, targets: np.ndarray, into: int, cell: int, share: float) -> None:
    """Make row `into` that of a level inside a cell."""
    for q in range(0, _TILE, LANES):
        below, above = load(gains, cell * _TILE + q), load(gains, (cell + 1) * _TILE + q)
        store(gains, into * _TILE + q, fma(splat(share), above, splat(1 - share) * below))
    if len(targets):
        level = (1 - share) * targets[cell * _TILE] + share * targets[(cell + 1) * _TILE]
        for q in range(0, _TILE, LANES):
            store(targets, into * _TILE + q, splat(level))


@kernel
def best_moves(
    continuation: np.ndarray,
    barred: np.ndarray,
    regime: np.ndarray,
    levels: np.ndarray,
    bases: np.ndarray,
    entries: np.ndarray,
    shares: np.ndarray,
    prices: np.ndarray,
    value: np.ndarray,
    move: np.ndarray,
) -> None:
    """For each mode, level of the grid and point: the best value, or -inf, and unless `move` is empty its
    move.

    The arrays of values are (mode and then level, point). `barred` (mode, next level) is -inf where the
    limits cannot be met, and else 0. `prices` is (side, point).

    As the level rises, its window slides up. So the window is kept as two parts: a back part with the
    maximum from each entry on, and a front part with one running maximum. When the back is used up, the
    front becomes it. Each entry is then looked at twice, however wide the window is.
    """
    size, n, tracks = len(levels), continuation.shape[1], len(move) > 0
    # The rows of `gains`, each for a tile of points: C(y) - price * y by level, the back's maxima, and four
    # more.
    running, edge, both, nothing = 2 * size, 2 * size + 1, 2 * size + 2, 2 * size + 3
    gains, price = np.zeros((2 * size + 4) * _TILE), np.zeros(_TILE)
    gains[nothing * _TILE :] = -np.inf
    targets = np.zeros(len(gains) if tracks else 0)
    for at in range(size * _TILE if tracks else 0):
        targets[at] = levels[at // _TILE]
    for p in range(0, n, _TILE):
        count = min(_TILE, n - p)
        for m in range(len(regime)):
            j = regime[m]
            for side in range(2):
                for q in range(count):
                    price[q] = prices[side, p + q]
                for i in range(size):
                    bar, level = splat(barred[m, i]), splat(-levels[i])
                    for q in range(0, count, LANES):
                        held = load_first(continuation, (m * size + i) * n + p + q, count - q)
                        store(gains, i * _TILE + q, fma(load(price, q), level, held + bar))
                start = split = end = size  # the back is start..split - 1, and the front split..end - 1
                front = nothing
                for i in range(size):
                    low, high = entries[j, side, i, _FIRST], entries[j, side, i, _LAST]
                    first = second = nothing  # the best is in one of these two rows
                    if 0 <= high - low <= 1:
                        first, second = low, high
                    elif low < high:
                        if low < start or low >= split or high + 1 < end:
                            start, split, end, front = low, high + 1, high + 1, nothing
                            for y in range(high - 1, low - 1, -1):
                                rest = high if y + 1 == high else size + y + 1
                                _larger(gains, targets, size + y, y, rest)
                        while end <= high:
                            if front != nothing:
                                _larger(gains, targets, running, front, end)
                            front, end = end if front == nothing else running, end + 1
                        first, second = low if low + 1 == split else size + low, front
                    for which in range(2):
                        cell, share = entries[j, side, i, _LOW_CELL + which], shares[j, side, i, which]
                        if cell >= 0:
                            _larger(gains, targets, both, first, second)
                            _between(gains, targets, edge, cell, share)
                            first, second = both, edge
                    at, base = (m * size + i) * n + p, splat(bases[i])
                    for q in range(0, count, LANES):
                        a, b = load(gains, first * _TILE + q), load(gains, second * _TILE + q)
                        best = fma(load(price, q), base, if_greater(b, a, b, a))
                        buying = load_first(value, at + q, count - q) if side == _SELLING else best
                        store_lanes(value, at + q, count - q, if_greater(best, buying, best, buying))
                        if tracks:
                            to_a, to_b = load(targets, first * _TILE + q), load(targets, second * _TILE + q)
                            amount = if_greater(b, a, to_b, to_a) - base
                            bought = load_first(move, at + q, count - q) if side == _SELLING else amount
                            store_lanes(move, at + q, count - q, if_greater(best, buying, amount, bought))


@kernel
def best_move_from(
    continuation: np.ndarray,
    barred: np.ndarray,
    mode: np.ndarray,
    levels: np.ndarray,
    first: int,
    last: int,
    base: np.ndarray,
    least: np.ndarray,
    most: np.ndarray,
    prices: np.ndarray,
    slack: float,
) -> tuple[np.ndarray, np.ndarray]:
    """As `best_moves`, from any levels: the best value and its move, by (start, point) as the arguments are.

    `mode` is the one held after the switch, or -1 for none. Of moves that are as good, the smallest is taken.
    """
    value, move, size = np.full(mode.shape, -np.inf), np.zeros(mode.shape), len(levels)
    for s in range(mode.shape[0]):
        for p in range(mode.shape[1]):
            m, b = mode[s, p], base[s, p]
            for side in range(2 if m >= 0 else 0):
                low, high, low_cell, low_share, high_cell, high_share = _window(
                    levels, first, last, b, least[s, p], most[s, p], side, slack
                )
                for candidate in range(low - 1, high + 2):
                    cell, share = candidate, 0.0
                    if candidate < low:
                        cell, share = low_cell, low_share
                    elif candidate > high:
                        cell, share = high_cell, high_share
                    if cell < 0:
                        continue
                    level, held = levels[cell], continuation[m * size + cell, p] + barred[m, cell]
                    if share:
                        level += share * (levels[cell + 1] - level)
                        held = (1 - share) * held + share * (
                            continuation[m * size + cell + 1, p] + barred[m, cell + 1]
                        )
                    amount = level - b if abs(level - b) > slack else 0.0
                    gain = held - prices[side, p] * amount
                    tie = 1e-13 * (abs(held) + abs(gain))
                    if gain > value[s, p] + tie or (
                        gain >= value[s, p] - tie and abs(amount) < abs(move[s, p])
                    ):
                        value[s, p], move[s, p] = gain, amount
    return value, move
