"""Kinks and jumps between lattice points.

The next expectation sums lattice values against a smooth density, like the trapezoid rule. Across a
kink that sum has an error of order spacing², which swings with where the kink falls in its cell and so
defeats extrapolation. Both cures here change a few values so that the *sums* come out right.
"""

# ruff: noqa: B023 (the closure is called within its own iteration)

from collections.abc import Callable, Sequence
from functools import cache, reduce

import numpy as np

from dswitch.markovian.lattice import Box, Lattice
from dswitch.numerics.simd import differences, inline, kernel, lowest_bit, peek

MARGIN = 2  # a corrected value depends on points this far away
_SMOOTH = 0.03  # the most that a smooth function's fourth difference is of its second differences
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
    if len(axes) not in _SAMPLES[every_step]:
        return values
    values, where, mesh = values.copy(), np.array(np.nonzero(rough_points(values, axes))), lattice.mesh(box)
    for samples in _SAMPLES[every_step][len(axes)]:
        offsets, shares = _even_samples(samples, len(axes))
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


def rough_points(values: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Where any of the values (field, *box) has a fourth difference, on one of the axes, that is too large
    for a smooth function. Points within MARGIN of the box's ends on those axes are left out."""
    rough = np.zeros(values.shape[1:], bool)
    inner = (slice(None), *(slice(MARGIN, -MARGIN) if a in axes else slice(None) for a in range(rough.ndim)))
    if not values[inner].size:
        return rough
    for a in axes:
        line = np.moveaxis(values[(*inner[: a + 1], slice(None), *inner[a + 2 :])], a + 1, -1)
        second = line[..., 2:] + line[..., :-2] - 2 * line[..., 1:-1]
        left, centre, right = second[..., :-2], second[..., 1:-1], second[..., 2:]
        allowed = _SMOOTH * (np.abs(left) + np.abs(centre) + np.abs(right)) + 1e-11 * np.abs(line[..., 2:-2])
        rough[inner[1:]] |= np.moveaxis((np.abs(left + right - 2 * centre) > allowed).any(axis=0), -1, a)
    return rough


def cubic_kernel(offsets: np.ndarray) -> np.ndarray:
    """The weight that cubic interpolation gives to a point which is this many cells away, up to two."""
    u = np.abs(offsets)
    return np.asarray((1 - u) * (2 - u) * np.where(u < 1, (1 + u) / 2, (3 - u) / 6))


@cache
def _even_samples(samples: int, axes: int) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Evenly spaced offsets on each axis, and their shares of the cubic kernel."""
    # A different count on each axis keeps the samples off diagonals, where jumps like to lie.
    counts = [samples + (a == 1) for a in range(axes)]
    offsets = np.meshgrid(*((np.arange(4 * n) + 0.5) / n - 2 for n in counts), indexing="ij", sparse=True)
    shares = np.ones(())
    for n, u in zip(counts, offsets, strict=True):
        shares = shares * cubic_kernel(u) / n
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
    d, size, q = frame.shape[1], value.shape[1], len(fixed)
    n, inner = frame[0, d - 1], np.zeros(d, np.bool_)
    first, last = frame[2, d - 1], n - frame[2, d - 1]
    strides = frame[1] * frame[2]
    for base in range(0, size, n):
        inner[:] = strides > 0
        for a in range(d - 1):
            at = base // frame[1, a] % frame[0, a]
            inner[a] &= at + 2 < frame[0, a]
            if not frame[2, a] <= at < frame[0, a] - frame[2, a]:
                inner[:] = False
        for m in range(len(value)):
            i = regime[m]
            for a in range(d):
                stride, end = strides[a], base + last - (a == d - 1)
                for start in range(base + first, end if inner[a] else 0, 32):
                    flat, count = m * size + start, min(32, end - start)
                    if flat + stride + 32 <= policy.size:
                        cells = differences(policy, flat, flat + stride, count)
                    else:
                        cells = 0
                        for c in range(count):
                            cells |= int(policy[m, start + c] != policy[m, start + c + stride]) << c
                    while cells:
                        p, cells = start + lowest_bit(cells), cells & (cells - 1)
                        here, there = peek(policy, m * size + p), peek(policy, m * size + p + stride)
                        old, new = peek(target, m * q + here) * size, peek(target, m * q + there) * size
                        old_row, new_row = peek(row, i * q + here), peek(row, i * q + there)
                        saved = peek(fixed, i * q + here) - peek(fixed, i * q + there)

                        # What the second choice gains over the first. A closure costs no reference counts.
                        def gain(p: int) -> float:
                            total = peek(continuation, new + p) - peek(continuation, old + p) + saved
                            if len(varying):
                                total += peek(varying, old_row * size + p) if old_row >= 0 else 0.0
                                total -= peek(varying, new_row * size + p) if new_row >= 0 else 0.0
                            return total

                        share, slope, bend = crossing(
                            gain(p - stride), gain(p), gain(p + stride), gain(p + 2 * stride)
                        )
                        sideways = 0.0
                        for b in range(d):
                            up, down = p + peek(strides, b) * (b != a), p - peek(strides, b) * (b != a)
                            if up != p:
                                near, far = gain(up) - gain(down), gain(up + stride) - gain(down + stride)
                                sideways += ((near + share * (far - near)) / 2) ** 2
                        if slope and sideways < np.inf:
                            left, right = terms(share, slope, bend, sideways)
                            value[m, p] += left
                            value[m, p + stride] += right


@inline
def crossing(before: float, left: float, right: float, after: float) -> tuple[float, float, float]:
    """Where in the cell a gain crosses 0, its slope there or 0 if it is no use, and its second difference."""
    rise, bend = right - left, (after - right - left + before) / 2
    # The test on the bend leaves out cells in which the gain is not smooth, and NaN from infinite costs.
    if not (left <= 0 <= right and abs(bend) < rise < np.inf and rise > 1e-100):
        return 0.0, 0.0, 0.0
    share = -left / rise
    share += bend / 2 * share * (1 - share) / (rise + bend * (share - 0.5))
    share = min(max(share, 0.0), 1.0)
    return share, rise + bend * (share - 0.5), bend


@inline
def terms(share: float, slope: float, bend: float, sideways: float) -> tuple[float, float]:
    """For the cell's two ends. Each axis that crosses a kink corrects in proportion to its squared slope."""
    part, rest = slope**2 / (slope**2 + sideways), 1 - share
    second, third = rest * (rest - 1) + 1 / 6, rest * (rest - 0.5) * (rest - 1)
    mass, moment = part * (second * slope / 2 + third * bend * (1 / 6)), part * third * slope * (1 / 3)
    return mass * rest - moment, mass * share + moment
