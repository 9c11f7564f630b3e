"""Kinks and jumps between lattice points.

The next expectation sums lattice values against a smooth density, like the trapezoid rule. Across a
kink that sum has an error of order spacing², which swings with where the kink falls in its cell and so
defeats extrapolation. Both cures here change a few values so that the *sums* come out right.
"""

from collections.abc import Callable, Sequence
from functools import cache, reduce

import numpy as np

from dswitch.markovian.lattice import Box, Lattice
from dswitch.simd import LANES, differ, inline, kernel

MARGIN = 2  # a corrected value depends on points this far away
# Samples per cell for a kink, and then for a jump, by the number of axes that the function depends on.
_SAMPLES = {False: {1: (16, 1024), 2: (4, 12), 3: (2,)}, True: {1: (16, 256), 2: (2,)}}


def band_limited(
    values: np.ndarray,
    function: Callable[[list[np.ndarray]], np.ndarray],
    lattice: Lattice,
    box: Box,
    axes: Sequence[int],
    every_step: bool = False,
) -> np.ndarray:
    """A known function's values (field, *box), averaged against the cubic kernel where they are rough."""
    rough = np.zeros(values.shape[1:], bool)
    inner = (slice(None), *(slice(MARGIN, -MARGIN) if a in axes else slice(None) for a in range(len(box))))
    if len(axes) not in _SAMPLES[every_step] or not values[inner].size:
        return values
    for a in axes:
        line = np.moveaxis(values[(*inner[: a + 1], slice(None), *inner[a + 2 :])], a + 1, -1)
        second = line[..., 2:] + line[..., :-2] - 2 * line[..., 1:-1]
        left, centre, right = second[..., :-2], second[..., 1:-1], second[..., 2:]
        noise = 0.03 * (np.abs(left) + np.abs(centre) + np.abs(right)) + 1e-11 * np.abs(line[..., 2:-2])
        rough[inner[1:]] |= np.moveaxis((np.abs(left + right - 2 * centre) > noise).any(axis=0), -1, a)
    values, where, mesh = values.copy(), np.array(np.nonzero(rough)), lattice.mesh(box)
    for samples in _SAMPLES[every_step][len(axes)]:
        offsets, shares = _cubic_kernel(samples, len(axes))
        batch, jumps = max(2**17 // shares.size, 1), [np.zeros(0, bool)]
        for p in range(0, where.shape[1], batch):
            index = where[:, p : p + batch]
            y = [part.ravel()[i].reshape(-1, *[1] * len(axes)) for part, i in zip(mesh, index, strict=True)]
            for a, offset in zip(axes, offsets, strict=True):
                y[a] = y[a] + offset * lattice.axes[a].spacing
            found = np.broadcast_to(function(y), (len(values), index.shape[1], *shares.shape))
            flat = (*found.shape[:2], -1)
            values[(slice(None), *index)] = (found * shares).reshape(flat).sum(axis=2)
            steps = (np.abs(np.diff(found, axis=2 + i)).reshape(flat).max(axis=2) for i in range(len(axes)))
            spread = np.ptp(found.reshape(flat), axis=2)
            jumps.append((reduce(np.maximum, steps) > spread * (0.3 if len(axes) == 1 else 0.5)).any(axis=0))
        where = where[:, np.concatenate(jumps)]
    return values


@cache
def _cubic_kernel(samples: int, axes: int) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    # A different count on each axis keeps the samples off diagonals, where jumps like to lie.
    counts = [samples + (a == 1) for a in range(axes)]
    offsets = np.meshgrid(*((np.arange(4 * n) + 0.5) / n - 2 for n in counts), indexing="ij", sparse=True)
    shares = np.ones(())
    for n, u in zip(counts, map(np.abs, offsets), strict=True):
        shares = shares * (1 - u) * (2 - u) * np.where(u < 1, (1 + u) / 2, (3 - u) / 6) / n
    return tuple(offsets), shares


@kernel
def correct(
    value: np.ndarray,
    policy: np.ndarray,
    continuation: np.ndarray,
    regime: np.ndarray,
    target: np.ndarray,
    fixed: np.ndarray,
    row: np.ndarray,
    varying: np.ndarray,
    frame: np.ndarray,
) -> None:
    """Add the Euler-Maclaurin terms of the kinks that a switch puts into value (mode, point).

    `frame` has rows: each axis's extent, its stride, and 1 if noise smooths it, else 0.
    """
    d, size = frame.shape[1], value.shape[1]
    n, at = frame[0, d - 1], np.zeros(d, np.int64)
    first, last = frame[2, d - 1], n - frame[2, d - 1]
    for m in range(len(value)):
        if (target[m] >= 0).sum() < 2:
            continue
        for base in range(0, size, n):
            inner = True
            for a in range(d - 1):
                at[a] = base // frame[1, a] % frame[0, a]
                inner &= frame[2, a] <= at[a] < frame[0, a] - frame[2, a]
            for a in range(d if inner else 0):
                if not frame[2, a] or (a < d - 1 and at[a] + 2 >= frame[0, a]):
                    continue
                stride, end = frame[1, a], last - (a == d - 1)
                for start in range(base + first, base + end, LANES):
                    flat = m * size + start
                    if flat + stride + LANES <= policy.size and not differ(policy, flat, flat + stride):
                        continue
                    for p in range(start, min(start + LANES, base + end)):
                        here, there = policy[m, p], policy[m, p + stride]
                        if here != there:
                            i = regime[m]
                            rivals = (target[m, here], target[m, there], row[i, here], row[i, there])
                            gain = (continuation, varying, rivals, fixed[i, here] - fixed[i, there])
                            _correct_cell(value, m, p, a, frame, gain)


@inline
def _gain(gain: tuple, p: int) -> float:
    """What the second choice gains over the first, at a point."""
    continuation, varying, (first, second, first_row, second_row), saved = gain
    total = continuation[second, p] - continuation[first, p] + saved
    if first_row >= 0:
        total += varying[first_row, p]
    if second_row >= 0:
        total -= varying[second_row, p]
    return total


@inline
def _correct_cell(value: np.ndarray, m: int, p: int, a: int, frame: np.ndarray, gain: tuple) -> None:
    stride = frame[1, a]
    before, left = _gain(gain, p - stride), _gain(gain, p)
    right, after = _gain(gain, p + stride), _gain(gain, p + 2 * stride)
    rise, bend = right - left, (after - right - left + before) / 2
    # The test on the bend leaves out cells in which the gain is not smooth, and NaN from infinite costs.
    if left <= 0 <= right and abs(bend) < rise < np.inf and rise > 1e-100:
        share = -left / rise
        share += bend / 2 * share * (1 - share) / (rise + bend * (share - 0.5))
        share = min(max(share, 0.0), 1.0)
        slope, sideways = rise + bend * (share - 0.5), 0.0
        for b in range(frame.shape[1]):
            if b != a and frame[2, b]:
                up, down = p + frame[1, b], p - frame[1, b]
                near, far = (
                    _gain(gain, up) - _gain(gain, down),
                    _gain(gain, up + stride) - _gain(gain, down + stride),
                )
                sideways += ((near + share * (far - near)) / 2) ** 2
        if sideways < np.inf:
            # Every axis that crosses the kink sees it; each corrects in proportion to its squared slope.
            part, rest = slope**2 / (slope**2 + sideways), 1 - share
            second, third = rest * (rest - 1) + 1 / 6, rest * (rest - 0.5) * (rest - 1)
            mass, moment = part * (second * slope / 2 + third * bend / 6), part * third * slope / 3
            value[m, p] += mass * rest - moment
            value[m, p + stride] += mass * share + moment
