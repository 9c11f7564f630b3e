"""What a function does at its turning points: a jump, a kink, a quick smooth change, or nothing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dswitch.process.turning import HUGE, TurningPoints

ValuesOn = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From lines (row, 1) and positions on them (row, sample), a function's values there."""

# Distances, in cells, at which a turning point is looked at from both sides. Each is half of the last.
_DISTANCES = 4.0 * 0.5 ** np.arange(23)
_NEAR, _NEAREST = -5, -1  # sixteen times apart: a jump keeps its size, and a kink's bend falls as much
_MISFIT = 0.005  # of the range over eight cells: a cubic that misses by more has not resolved the function
_NOISE = 1e-12
# The cubic through -2, -1, 1 and 2, at 1/2. Reversed, it gives the value at -1/2.
_CUBIC_AT_HALF = np.array([-3 / 32, 5 / 16, 15 / 16, -5 / 32])


class Shapes(NamedTuple):
    """One entry for each turning point."""

    jumps: np.ndarray
    bends: np.ndarray  # at a kink, 1 if the slope rises and -1 if it falls; otherwise 0
    scales: np.ndarray  # the length of a smooth change that is quicker than a cell; otherwise inf
    sizes: np.ndarray  # the function's range within four cells; inf if it is infinite there

    @property
    def rough(self) -> np.ndarray:
        return self.jumps | (self.bends != 0)

    @property
    def matters(self) -> np.ndarray:
        return self.rough | np.isfinite(self.scales)


class Peaks(NamedTuple):
    """Stretches in which a function rises and falls back, or the reverse."""

    centres: np.ndarray
    widths: np.ndarray
    heights: np.ndarray  # the largest finite change or value; 0 if the rest is infinite and that is 0


def classify(values_on: ValuesOn, found: TurningPoints, cell: float) -> Shapes:
    """`cell` is the spacing of the grid that is meant to resolve the function."""
    offsets = cell * np.concatenate([-_DISTANCES, _DISTANCES, [0.0]])
    values = _finite(values_on, found.line, found.position[:, None] + offsets)
    below, above, centre = np.split(values, [len(_DISTANCES), 2 * len(_DISTANCES)], axis=1)
    noise = _NOISE * np.abs(centre[:, 0]) + _NOISE * np.abs(above[:, _NEAR])
    with np.errstate(invalid="ignore"):
        step, bend = np.abs(above - below), above + below - 2 * centre
        jumps = step[:, _NEAREST] > step[:, _NEAR] / 2 + noise
        kinks = np.abs(bend[:, _NEAREST]) > np.abs(bend[:, _NEAR]) / 64 + noise
        sizes = np.fmax.reduce(values, axis=1) - np.fmin.reduce(values, axis=1)
        around = np.stack([below[:, :-2], below[:, 1:-1], above[:, 1:-1], above[:, :-2]], axis=2)
        misfit = np.maximum(
            np.abs((around * _CUBIC_AT_HALF).sum(axis=2) - above[:, 2:]),
            np.abs((around * _CUBIC_AT_HALF[::-1]).sum(axis=2) - below[:, 2:]),
        )
        misses = misfit > (_MISFIT * sizes + noise)[:, None]
    scales = np.where(misses, cell * _DISTANCES[1:-1], np.inf).min(axis=1)
    scales = np.where(jumps | kinks | (scales >= cell), np.inf, scales)
    for i in np.flatnonzero(np.isfinite(scales)):  # a jump or a kink nearby makes a smooth point look quick
        others = found.position[(jumps | kinks) & (found.line == found.line[i])]
        if (np.abs(others - found.position[i]) <= 2 * scales[i]).any():
            scales[i] = np.inf
    bends = np.where(kinks & ~jumps, np.sign(bend[:, _NEAREST]), 0)
    return Shapes(jumps, bends, scales, np.where(sizes >= HUGE / 2, np.inf, sizes))


def peaks(values_on: ValuesOn, found: TurningPoints, shapes: Shapes) -> Peaks:
    """Peaks between neighbouring jumps or kinks, between every second one (a tent), and smooth ones."""
    line, position = found.line[shapes.rough], found.position[shapes.rough]
    smooth = np.isfinite(shapes.scales)
    lines, centres, widths = [found.line[smooth]], [found.position[smooth]], [2 * shapes.scales[smooth]]
    for apart in (1, 2):
        same = line[apart:] == line[:-apart]
        lines.append(line[apart:][same])
        centres.append((position[apart:] + position[:-apart])[same] / 2)
        widths.append((position[apart:] - position[:-apart])[same])
    line, centre, width = map(np.concatenate, (lines, centres, widths))
    if not len(line):
        return Peaks(centre, width, width)
    is_smooth = np.arange(len(line)) < smooth.sum()
    beside = np.where(is_smooth, 4.0, 0.6)[:, None] * np.array([-1, 1])
    inside = np.broadcast_to(np.linspace(-0.45, 0.45, 7), (len(line), 7))
    values = _finite(values_on, line, centre[:, None] + width[:, None] * np.hstack([beside, inside]))
    outer, inner = values[:, :2], values[:, 2:]
    height = np.maximum(inner.max(axis=1) - outer.max(axis=1), outer.min(axis=1) - inner.min(axis=1))
    largest = np.where(np.abs(values) < HUGE, np.abs(values), 0).max(axis=1)
    is_peak = height > _NOISE * largest
    return Peaks(centre[is_peak], width[is_peak], np.where(height < HUGE / 2, height, largest)[is_peak])


def _finite(values_on: ValuesOn, line: np.ndarray, positions: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.broadcast_to(np.clip(values_on(line[:, None], positions), -HUGE, HUGE), positions.shape)
