"""The coarse lattice, and the maps P and R between it and the fine one. Both go an axis at a time."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from dswitch.markovian.coarse import kernels
from dswitch.markovian.kernels import across
from dswitch.markovian.lattice import Axis, Box, Lattice, Shape, Span, within
from dswitch.markovian.passes import Band
from dswitch.numerics.buffers import scratch
from dswitch.numerics.simd import LANES, plain


class AxisMap:
    """Part of a band matrix: it fills the points `fills` of one axis from the points `reads` of another."""

    def __init__(self, band: Band, fills: Span, reads: Span) -> None:
        self.fills, self.reads = fills, reads
        firsts, self._counts, table = band
        self._firsts, self._table = firsts - reads[0], plain(table)

    def apply(self, source: np.ndarray, axis: int, buffer: str | None) -> np.ndarray:
        """On an axis of a contiguous array. The result is in the thread's `buffer`, if one is named."""
        shape = (*source.shape[:axis], len(self._firsts), *source.shape[axis + 1 :])
        out = scratch(buffer, math.prod(shape)) if buffer else np.empty(math.prod(shape))
        held, inner = source.shape[axis], math.prod(shape[axis + 1 :])
        if axis == source.ndim - 1:
            kernels.along(source.ravel(), out, *self._groups, held, shape[axis])
        else:
            apply = kernels.across if inner >= kernels.RUN else across
            apply(source.ravel(), out, self._firsts, self._counts, self._table, held, inner)
        return out.reshape(shape)

    @cached_property
    def _groups(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix as `kernels.along` takes it."""
        starts, ends = np.arange(0, len(self._firsts), LANES), self._firsts + self._counts
        lows, highs = np.minimum.reduceat(self._firsts, starts), np.maximum.reduceat(ends, starts)
        stops = np.cumsum(highs - lows)
        weights = np.zeros((stops[-1], LANES))
        for row, count in enumerate(self._counts):
            at = stops[row // LANES] - highs[row // LANES] + self._firsts[row]
            weights[at : at + count, row % LANES] = self._table[row, :count]
        return np.column_stack([lows, stops - (highs - lows), stops]), weights


class Transfer:
    """The coarse lattice has every ratios[a]th point of axis a, and may end a little beyond the fine one."""

    def __init__(self, fine: Lattice, ratios: Shape) -> None:
        self.fine, self.ratios = fine, ratios
        self.coarse = Lattice(tuple(map(coarse_axis, fine.axes, ratios)))
        self._maps: dict[tuple[object, ...], AxisMap] = {}

    def __reduce__(self) -> tuple[type, tuple[Lattice, Shape]]:
        """Its matrices are quicker to make than to send."""
        return Transfer, (self.fine, self.ratios)

    def interpolation(self, axis: int, span: Span) -> AxisMap:
        """P on one axis, for these fine points."""
        if (axis, span) not in self._maps:
            ratio = self.ratios[axis]
            band = kernels.interpolation(np.arange(*span) / ratio, self.coarse.axes[axis].geometry, ratio > 1)
            reads = int(band[0].min()), int((band[0] + band[1]).max())
            self._maps[axis, span] = AxisMap(band, span, reads)
        return self._maps[axis, span]

    def restriction(self, axis: int, span: Span, held: Span) -> AxisMap:
        """What the fine points `span` add to R on one axis. They come in an array that covers `held`."""
        if (axis, span, held) not in self._maps:
            firsts, counts, table = self._restrictions[axis]
            rows = np.flatnonzero((firsts < span[1]) & (firsts + counts > span[0]))
            rows = np.arange(rows[0], rows[-1] + 1)
            lows, highs = np.clip(firsts[rows], *span), np.clip(firsts[rows] + counts[rows], *span)
            columns = (lows - firsts[rows])[:, None] + np.arange(table.shape[1])
            band = lows, highs - lows, table[rows[:, None], np.clip(columns, 0, table.shape[1] - 1)]
            self._maps[axis, span, held] = AxisMap(band, (int(rows[0]), int(rows[-1]) + 1), held)
        return self._maps[axis, span, held]

    def reads(self, box: Box) -> Box:
        """The coarse points from which a fine box is interpolated."""
        return tuple(self.interpolation(a, span).reads for a, span in enumerate(box))

    def interpolate(self, values: np.ndarray, window: Box, box: Box) -> np.ndarray:
        """P of coarse values (mode, *window), on a fine box. The thread's next call writes over the result.

        The last axis, which is the slowest to map, goes first, while the array is small.
        """
        found = plain(values[(slice(None), *within(self.reads(box), window))])
        for a in reversed(range(len(box))):
            found = self.interpolation(a, box[a]).apply(found, 1 + a, "odd" if a % 2 else "even")
        return found

    def restrict(self, values: np.ndarray, held: Box, box: Box) -> np.ndarray:
        """What the part `box` of fine values (mode, *held) adds to R, on the coarse points that it meets."""
        for a in range(len(box)):
            buffer = None if a == len(box) - 1 else "odd" if a % 2 else "even"
            values = self.restriction(a, box[a], held[a]).apply(values, 1 + a, buffer)
        return values

    def stencils(self, y: Sequence[np.ndarray] | np.ndarray) -> "Stencils":
        """P at any points (axis, point), in the stepping coordinates."""
        return Stencils(
            [
                kernels.interpolation(plain(axis.position(part)), axis.geometry, ratio > 1)
                for axis, part, ratio in zip(self.coarse.axes, y, self.ratios, strict=True)
            ]
        )

    @cached_property
    def _restrictions(self) -> list[Band]:
        return [
            kernels.restriction(coarse.size, ratio, fine.size, fine.geometry[3])
            if ratio > 1
            else (np.arange(fine.size), np.ones(fine.size, np.int64), np.ones((fine.size, 1)))
            for fine, coarse, ratio in zip(self.fine.axes, self.coarse.axes, self.ratios, strict=True)
        ]


class Stencils:
    """The weights with which some points read the coarse lattice, and the `box` that they read."""

    def __init__(self, bands: list[Band]) -> None:
        self._firsts, self._counts, self._tables = map(np.array, zip(*bands, strict=True))
        lows, highs = self._firsts.min(axis=1), (self._firsts + self._counts).max(axis=1)
        self.box: Box = tuple(zip(lows.tolist(), highs.tolist(), strict=True))

    def read(self, values: np.ndarray, window: Box) -> np.ndarray:
        """From coarse values (mode, *window), those at the points (mode, point)."""
        firsts, sizes = self._firsts - np.array(window)[:, :1], np.array(values.shape[1:])
        flat = plain(values).reshape(len(values), -1)
        return kernels.at_points(flat, sizes, firsts, self._counts, self._tables)


def coarse_axis(axis: Axis, ratio: int) -> Axis:
    if ratio == 1:
        return axis
    start, size = axis.anchor + axis.spacing * axis.first, -(-(axis.size - 1) // ratio) + 1
    return replace(axis, anchor=start, spacing=axis.spacing * ratio, first=0, size=size, order=kernels.ORDER)
