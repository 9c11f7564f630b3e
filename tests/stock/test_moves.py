import numpy as np
import pytest

from dswitch.control import moves
from dswitch.markovian import weights


def plain_best(continuation, levels, base, least, most, buy, sell):
    """Try the window's ends, no move, and every level in between."""
    low, high = max(base + least, levels[0]), min(base + most, levels[-1])
    targets = [y for y in (low, high, base, *levels) if low - 1e-12 <= y <= high + 1e-12]
    gains = [np.interp(y, levels, continuation) - (y - base) * (buy if y > base else sell) for y in targets]
    return max(gains, default=-np.inf)


@pytest.mark.parametrize("seed", range(12))
def test_the_kernels_against_trying_every_move(seed):
    rng = np.random.default_rng(seed)
    size, n = int(rng.integers(2, 30)), int(rng.integers(1, 45))
    levels = np.sort(rng.uniform(0, 10, size)) if seed % 2 else np.arange(size, dtype=float)
    ends = np.sort(rng.uniform(-6, 6, (2, 1, size if seed % 3 else 1)), axis=0)  # ratchets in no order
    least, most = (np.broadcast_to(end if seed % 2 else np.rint(end), (1, size)).copy() for end in ends)
    bases, prices = levels - (seed % 2) * rng.uniform(-0.3, 0.3), rng.normal(size=(2, n))
    continuation, barred = rng.normal(size=(size, n)), np.zeros((1, size))
    value, move, untracked = np.empty((3, size, n))
    windows = moves.windows(levels, 0, size - 1, bases, least, most, 1e-12)
    shared = (continuation, barred, np.zeros(1, int), levels, bases, *windows, prices)
    moves.best_moves(*shared, value, move)
    moves.best_moves(*shared, untracked, np.empty((0, 0)))
    each = [np.repeat(column.reshape(-1, 1), n, axis=1) for column in (bases, least, most)]
    alone, _ = moves.best_move_from(
        continuation, barred, np.zeros((size, n), int), levels, 0, size - 1, *each, prices, 1e-12
    )
    for i, p in np.ndindex(size, n):
        best = plain_best(continuation[:, p], levels, bases[i], least[0, i], most[0, i], *prices[:, p])
        assert (value[i, p], untracked[i, p], alone[i, p]) == pytest.approx([best] * 3)
        if best > -np.inf:
            u = move[i, p]
            assert least[0, i] - 1e-9 <= u <= most[0, i] + 1e-9
            assert np.interp(bases[i] + u, levels, continuation[:, p]) - u * prices[
                int(u < 0), p
            ] == pytest.approx(best)


def test_interpolating_many_rows_at_once():
    rng = np.random.default_rng(0)
    values, positions = rng.normal(size=(19, 7 * 9)), rng.uniform(-1, 8, (2, 21))
    place = (positions, np.array([[7.0, 0, 0, 0], [9.0, 1, 0, 0]]), np.array([[0, 7], [0, 9]]))
    np.testing.assert_allclose(
        weights.interpolate_rows(values.T.copy(), *place), weights.interpolate(values, *place), atol=1e-12
    )
