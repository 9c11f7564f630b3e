"""Linear maps between boxes of lattice values. An expectation is a short chain of them.

Each is built for the box that it fills, and knows the `window` that it reads. It is called on flat
arrays that hold one or more modes.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from dswitch.markovian import kernels, weights
from dswitch.markovian.lattice import Box, Lattice, Span, extents, union
from dswitch.numerics.simd import LANES

NOTHING = np.empty(0)
_WEIGHTS_AT_A_TIME = 2**19
Band = tuple[np.ndarray, np.ndarray, np.ndarray]
"""A band matrix, as `weights.band` makes it: each row's first column, its number of weights, and those."""


class Pass(Protocol):
    window: Box

    def __call__(self, source: np.ndarray, out: np.ndarray, add: np.ndarray) -> None:
        """Fill `out` with the map of `source`, plus `add` unless that is empty. Only the last pass adds."""


class Factor(Protocol):
    """A pass that is not yet tied to a box. What it reads on one axis does not depend on the other axes."""

    def reads(self, axis: int, span: Span) -> Span:
        """The points that it reads on an axis but the last, to fill those of `span`."""

    @property
    def width(self) -> float:
        """How many values it reads for each that it fills."""

    def on(self, box: Box) -> Pass:
        """The pass that fills a box."""


class Smooth:
    """Gaussian smoothing along an integer direction, with a variance in squared lattice steps."""

    def __init__(self, lattice: Lattice, box: Box, direction: np.ndarray, variance: float) -> None:
        radius = self.radius(lattice, direction, variance)
        self.window = lattice.grown(box, radius * np.abs(direction))
        held = extents(self.window)
        strides = [math.prod(held[a:]) for a in range(len(box))]
        # The modes are one more axis, which never ends.
        self._frame = np.array([
            (2**40, *extents(box)[:-1]),
            (0, *(low for low, _ in box[:-1])),
            (0, *(low for low, _ in self.window[:-1])),
            strides,
            (2**40, *lattice.shape[:-1]),
            (0, *direction[:-1]),
        ])  # fmt: skip
        self._rest = (lattice.shape[-1], int(direction[-1]), weights.bell(variance, radius)[radius:])

    @staticmethod
    def radius(lattice: Lattice, direction: np.ndarray, variance: float) -> int:
        spread, length = math.sqrt(variance), 1 / (np.abs(direction) / lattice.shape).max()
        return max(2, math.ceil(weights.reach(spread, length, lattice.axes[0].tails) * spread))

    def __call__(self, source: np.ndarray, out: np.ndarray, add: np.ndarray) -> None:
        kernels.smooth(source, out, self._frame, *self._rest)


class InnerAxisBand:
    """The box's rows of a band matrix, on an axis other than the last."""

    def __init__(self, box: Box, axis: int, band: Band) -> None:
        firsts, counts, table = band
        low, high = int(firsts.min()), int((firsts + counts).max())
        self.window = (*box[:axis], (low, high), *box[axis + 1 :])
        self._arguments = (firsts - low, counts, table, high - low, math.prod(extents(box)[axis + 1 :]))

    def __call__(self, source: np.ndarray, out: np.ndarray, add: np.ndarray) -> None:
        kernels.across(source, out, *self._arguments)


class LastAxisBand:
    """A band matrix on the last axis, times a factor. It can end a chain."""

    def __init__(self, box: Box, band: Band, factor: float) -> None:
        tiles, table = kernels.diagonals(*band)
        self.window, self._arguments = box, (tiles, table * factor, box[-1][1])

    def __call__(self, source: np.ndarray, out: np.ndarray, add: np.ndarray) -> None:
        kernels.along(source, out, add, *self._arguments)


class Gather:
    """The general map: a weighted sum of values at any positions. It can end a chain.

    `destinations` maps points (axis, point) to positions on the lattice (axis, node, point). With
    `window_only`, the weights are not worked out.
    """

    def __init__(
        self,
        lattice: Lattice,
        box: Box,
        destinations: Callable[[np.ndarray], np.ndarray],
        shares: np.ndarray,
        factor: float,
        window_only: bool,
    ) -> None:
        points = lattice.points(box)
        self._size, self._factor = points.shape[1], factor
        batch = max(_WEIGHTS_AT_A_TIME // (len(shares) * weights.CUBIC ** (len(box) - 1)), 16)
        starts = range(0, self._size, batch)
        self.window = lattice.whole
        if box != lattice.whole:
            self.window = union(*(lattice.around(destinations(points[:, p : p + batch])) for p in starts))
            self.window = (*self.window[:-1], lattice.whole[-1])
        self._rows: list[tuple] = []  # the first row of a batch, and its `weights.sparse_rows`
        sums = np.zeros((math.prod(extents(self.window)[:-1]), lattice.shape[-1]))
        for p in () if window_only else starts:
            positions = destinations(points[:, p : p + batch]).transpose(0, 2, 1).copy().reshape(len(box), -1)
            self._rows.append(
                (p, *weights.sparse_rows(positions, shares, lattice.geometry, np.array(self.window), sums))
            )
        self.nbytes = sum(part.nbytes for rows in self._rows for part in rows[1:])

    def __call__(self, source: np.ndarray, out: np.ndarray, add: np.ndarray) -> None:
        by_mode = source.reshape(len(out) // self._size, -1)
        # Room for a run's overhang, and enough more that the modes do not share sets of the cache.
        size = by_mode.shape[1]
        padded = np.empty((len(by_mode), size + LANES + (136 - size - LANES) % 512))
        padded[:, :size], padded[:, size:] = by_mode, 0
        out[:] = add if len(add) else 0
        for rows in self._rows:
            kernels.gather(padded, out.reshape(-1, self._size), self._factor, *rows)
