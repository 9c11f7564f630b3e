"""A lattice result as a rule: its continuation values, read between the points by cubics."""

import math

import numpy as np

from dswitch.markovian import weights
from dswitch.markovian.lattice import Box, Lattice, overlap, within
from dswitch.numerics.simd import plain
from dswitch.paths.rule import Rule
from dswitch.paths.walker import Walker
from dswitch.process.dynamics import Dynamics
from dswitch.process.points import Points
from dswitch.store.reading import fetch
from dswitch.store.workspace import Array

_WHOLE = 2**19  # values that are read together; of a larger date, only the box around the points is
_MANY_ROWS = 16


class LatticeRule(Rule):
    """`saved` gives the index in `continuation` of each decision date that it holds."""

    def __init__(
        self, walker: Walker, space: Dynamics, lattice: Lattice, continuation: Array, saved: dict[int, int]
    ) -> None:
        super().__init__(walker, space)
        self.lattice, self._array, self.saved = lattice, continuation, saved
        self._whole = tuple((0, size) for size in continuation.shape[2:])
        self._together = _WHOLE // math.prod(continuation.shape[1:])
        # A large date is costly to read, so more points share each reading.
        self.batch = 2**15 if self._together > 16 else 2**17
        # What was last read: its first index, its values, and its box.
        self._held: tuple[int, np.ndarray, Box] = (0, np.empty(0), lattice.whole)

    def continuation(self, k: int, points: Points) -> np.ndarray:
        lattice = self.lattice
        positions = lattice.positions(np.asarray(points.y))
        values, window = self._date(k, self._whole if self._together else lattice.around(positions))
        flat = values.reshape(len(self.modes), -1)
        if len(flat) > _MANY_ROWS and positions.shape[1] * weights.CUBIC ** len(window) > flat.shape[1]:
            return weights.interpolate_rows(flat.T.copy(), positions, lattice.geometry, np.array(window))
        return weights.interpolate(flat, positions, lattice.geometry, np.array(window))

    def _date(self, k: int, box: Box) -> tuple[np.ndarray, Box]:
        """The array's values (mode, *window) at date k, and a window that holds the box."""
        i, (first, block, window) = self.saved[k], self._held
        if not (0 <= i - first < len(block) and overlap(box, window) == box):
            together = self._together or 1
            first, window = i - i % together, self._whole if self._together else box
            index = (slice(first, first + together), slice(None), *within(window))
            block = plain(fetch(self._array, index))
            self._held = (first, block, window)
        return block[i - first], window

    def out_of_range(self, k: int, points: Points) -> np.ndarray:
        found = np.zeros(points.shape, bool)
        for axis, y in zip(self.lattice.axes, points.y, strict=True):
            slack = axis.spacing if axis.size > 1 else 1e-9 * abs(axis.anchor)
            found |= (y < axis.nodes[0] - slack) | (y > axis.nodes[-1] + slack)
        return found

    def scan(self, k: int, axis: int) -> np.ndarray:
        return self.lattice.axes[axis].nodes
