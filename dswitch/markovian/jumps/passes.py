"""Jumps on a lattice, as the generator Q v = Σ rate (K v - v), where K v is v's expectation just
after a jump."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dswitch.markovian import weights
from dswitch.markovian.jumps.dense import DenseMatrix
from dswitch.markovian.lattice import Box, Lattice, extents, within
from dswitch.numerics.linear import affine
from dswitch.numerics.simd import LANES
from dswitch.problem.jumps import Jump
from dswitch.process import draws
from dswitch.process.jumps import Jumps

_PANELS = (12, 1500)  # of the draw's quadrature: the least and the most
_CELLS_PER_PANEL = {True: 1.5, False: 4}  # on one axis, and on several
_NEGLIGIBLE = 1e-9  # of the jumps' effect, at which the series of the exponential is cut off
_ENTRIES_AT_A_TIME = 2**22


@dataclass
class AxesMap:
    """A matrix on the points of some of the lattice's axes: dense on one axis, and sparse on several."""

    axes: list[int]
    matrix: Any

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Of values (row, *box), where the box is whole on those axes."""
        own, front = [a + 1 for a in self.axes], list(range(len(self.axes)))
        inner = math.prod(values.shape[own[0] + 1 :])
        if len(own) == 1 and inner >= LANES:
            return self._dense(values.reshape(-1, len(self.matrix), inner)).reshape(values.shape)
        turned = np.ascontiguousarray(np.moveaxis(values, own, front))
        flat = turned.reshape(self.matrix.shape[1], -1)
        found = self._dense(flat[None]) if len(own) == 1 else self.matrix @ flat
        return np.moveaxis(found.reshape(turned.shape), front, own)

    @cached_property
    def _dense(self) -> DenseMatrix:
        return DenseMatrix(self.matrix)


def dense(band: tuple[np.ndarray, np.ndarray, np.ndarray], size: int) -> np.ndarray:
    """The matrix of a band as `weights.band` gives it."""
    firsts, counts, table = band
    rows, places = np.nonzero(np.arange(table.shape[1]) < counts[:, None])
    matrix = np.zeros((len(firsts), size))
    matrix[rows, firsts[rows] + places] = table[rows, places]
    return matrix


def after_jump(jumps: Jumps, jump: Jump, lattice: Lattice, t: float) -> AxesMap:
    """K. The draw's nodes are close enough for the lattice, so K converges as the lattice does."""
    axes = jumps.axes_read(jump, rate=False)
    box = tuple(lattice.whole[a] if a in axes else (0, 1) for a in range(len(lattice.axes)))
    y = lattice.points(box)
    y[[a for a in range(len(y)) if a not in axes]] = np.delete(jumps.space.origin, axes)[:, None]
    # Where it cannot happen, it need not make sense.
    is_own_rate = jumps.axes_read(jump) == axes and "t" not in jump.rate.uses
    happens = np.broadcast_to(jumps.rate(jump, t, 0.0, y) > 0 if is_own_rate else True, y.shape[1:])

    def positions(points: slice, nodes: np.ndarray) -> np.ndarray:
        """By (axis, node, point)."""
        after, own = np.repeat(y[:, None, points], len(nodes), axis=1), happens[points]
        if own.any():
            targets = jumps.targets(jump, t, y[:, points][:, own], nodes[:, None])
            for a, target in zip(jump.axes, targets, strict=True):
                after[a][:, own] = target
        return lattice.positions(after)[axes]

    nodes, shares = np.zeros(1), np.ones(1)
    if jump.has_draw:
        trial = positions(slice(None, None, 1 + y.shape[1] // 64), np.linspace(*draws.RANGES[jump.draw], 33))
        inside = np.clip(trial, -1, np.array(extents(box))[axes, None, None])
        cells = 32 * np.abs(np.diff(inside, axis=1)).max()
        panels = np.clip(cells / _CELLS_PER_PANEL[len(axes) == 1], *_PANELS)
        nodes, shares = draws.quadrature(jump.draw, math.ceil(panels))
    if len(axes) == 1:
        axis, order = lattice.axes[axes[0]], weights.QUINTIC if jump.has_draw else weights.CUBIC
        return AxesMap(
            axes,
            dense(weights.band(positions(slice(None), nodes)[0], shares, axis.geometry, order), axis.size),
        )
    from scipy import sparse

    batch = max(_ENTRIES_AT_A_TIME // (len(nodes) * weights.CUBIC ** len(axes)), 1)
    parts = [
        _sparse_rows(lattice, axes, positions(slice(p, p + batch), nodes), shares)
        for p in range(0, y.shape[1], batch)
    ]
    return AxesMap(axes, sparse.vstack(parts, format="csr"))


def _sparse_rows(lattice: Lattice, axes: list[int], positions: np.ndarray, shares: np.ndarray) -> Any:
    """Cubic interpolation at positions (axis, node, point), summed over the nodes."""
    from scipy import sparse

    points, places = positions.shape[2], np.arange(weights.CUBIC)
    columns, entries = np.zeros((positions[0].size, 1), int), np.repeat(shares, points)[:, None]
    for a, own in zip(axes, positions, strict=True):
        axis = lattice.axes[a]
        firsts, counts, table = weights.band(own.reshape(1, -1), np.ones(1), axis.geometry, weights.CUBIC)
        used = places[: counts.max()]
        factors = np.where(used < counts[:, None], table[:, : len(used)], 0.0)
        index = np.minimum(firsts[:, None] + used, axis.size - 1)
        columns = (columns[:, :, None] * axis.size + index[:, None]).reshape(len(index), -1)
        entries = (entries[:, :, None] * factors[:, None]).reshape(len(index), -1)
    rows = np.repeat(np.tile(np.arange(points), len(shares)), columns.shape[1])
    size = math.prod(lattice.axes[a].size for a in axes)
    return sparse.csr_array((entries.ravel(), (rows, columns.ravel())), shape=(points, size))


def series_terms(expected_jumps: float) -> int:
    """How many terms of exp(h Q) it takes, for at most so many jumps in h."""
    terms, left = 1, expected_jumps
    while left > _NEGLIGIBLE:
        terms += 1
        left *= 2 * expected_jumps / (terms + 1)
    return terms


def exponential(generator: np.ndarray, fastest: float, h: float) -> np.ndarray:
    """exp(h Q) of a dense Q whose rates are at most `fastest`: a short series, which is then squared."""
    squarings = max(math.ceil(math.log2(8 * fastest * h + 1e-300)), 0)
    short, identity = h / 2**squarings, np.eye(len(generator))
    terms = series_terms(fastest * short)
    found = identity + short / terms * generator
    for n in range(terms - 1, 0, -1):
        found = identity + short / n * affine(generator, found)
    for _ in range(squarings):
        found = affine(found, found)
    return found


class JumpPass:
    """exp(h Q) as a pass that can end a chain. It reads the whole of each axis that a jump moves or reads.

    `terms` has each jump's rate on the whole lattice, and its K. A term with no rate is exp(h Q) itself.
    """

    def __init__(
        self, lattice: Lattice, box: Box, terms: Sequence[tuple[np.ndarray | None, AxesMap]], h: float
    ) -> None:
        whole = {a for _, after in terms for a in after.axes}
        self.window = tuple(lattice.whole[a] if a in whole else ends for a, ends in enumerate(box))
        self._own = (slice(None), *within(box, self.window))
        self._ready = [after for rate, after in terms if rate is None]
        rated = [(rate, after) for rate, after in terms if rate is not None]
        fastest = sum(float(rate.max()) for rate, _ in rated)  # on the whole lattice, so that blocks agree
        self._repeats = math.ceil(fastest * h)
        self._h = h / max(self._repeats, 1)
        self._terms = series_terms(fastest * self._h)
        self._rated = [
            (np.broadcast_to(rate, lattice.shape)[within(self.window)], after) for rate, after in rated
        ]

    def __call__(self, source: np.ndarray, out: np.ndarray, add: np.ndarray) -> None:
        values = source.reshape(-1, *extents(self.window))
        for after in self._ready:
            values = after(values)
        for _ in range(self._repeats):
            start = values
            for n in range(self._terms, 0, -1):
                values = start + self._h / n * sum(
                    rate * (after(values) - values) for rate, after in self._rated
                )
        own = values[self._own]
        out.reshape(own.shape)[...] = own
        if len(add):
            out += add
