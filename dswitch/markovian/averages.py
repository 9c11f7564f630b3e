"""Lattice values for a function that jumps, or that has a peak narrower than a cell.

The next expectation sums lattice values against a smooth density. That sum is right to fourth order if
each value is the function's average against the cubic interpolation kernel, however rough the function
is. Here that average is taken by Gauss's rule between the function's turning points, so nothing between
two lattice points goes unseen. `kinks.band_limited` is a cheaper way, for functions that only kink.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dswitch.markovian.kinks import MARGIN, cubic_kernel, rough_points
from dswitch.markovian.lattice import Axis, Box, Lattice
from dswitch.markovian.survey import Sharp, fixed_turning_points
from dswitch.problem.coefficients import Coefficient, Scope
from dswitch.process.dynamics import Dynamics
from dswitch.process.turning import Search, TurningPoints

_PARTS = 4  # of a cell, each with two Gauss points
_GAUSS = np.array([0.5 - 12**-0.5, 0.5 + 12**-0.5])
_SPLITS = (16,) * 6  # of the search after its first, which then has a turning point to 1e-7 of a cell
_MOST_SAMPLES, _MOST_PER_CELL = 2**22, 256  # in its first round
_BATCH = 2**17  # samples that are evaluated at once
# Near a narrow smooth peak, each part outgrows the last by this over the axis's points, or by the least.
_GRADING, _LEAST_GRADING = 5.0, 0.02
_PEAK_REACH = 4  # scales
_LINES_PER_POINT = 16  # about how many times more lines an axis that is not the first has
_OFFSETS = np.arange(-MARGIN, MARGIN + 1)

Function = Callable[[list[np.ndarray]], np.ndarray]
"""From one array for each state, which broadcast together, to values (field, *their shape)."""


class Samples(NamedTuple):
    """Quadrature points, along one axis, around some of the points of a mesh."""

    points: np.ndarray  # (axis, point): their indices in the mesh
    offsets: np.ndarray  # (point, sample), in cells
    y: list[np.ndarray]  # the states, which broadcast to (point, sample)


class Crossings:
    """Where some coefficients turn, on each line of a mesh along axis a."""

    def __init__(
        self,
        dynamics: Dynamics,
        coefficients: Sequence[Coefficient],
        times: Sequence[float],
        lattice: Lattice,
        mesh: list[np.ndarray],
        sharp: Sharp,
    ) -> None:
        self.a = a = sharp.axes[0]
        self._axis, self._mesh = lattice.axes[a], [part.ravel() for part in mesh]
        self._shape = tuple(map(len, self._mesh))
        across = (*self._shape[:a], 1, *self._shape[a + 1 :])

        def scope_on(t: float, line: np.ndarray, positions: np.ndarray) -> Scope:
            index = np.unravel_index(line.ravel(), across)  # NumPy 2.4 gets a long column of indices wrong
            y = [part[i, None] for part, i in zip(self._mesh, index, strict=True)]
            y[a] = np.clip(positions, self._axis.low, self._axis.high)
            return dynamics.problem.scope(t, dynamics.to_user(y))

        parts = math.ceil(2 * self._axis.spacing / sharp.width)
        cells = lattice.size * _LINES_PER_POINT ** (len(sharp.axes) - 1)
        parts = max(min(parts, _MOST_PER_CELL, _MOST_SAMPLES // cells), 1)
        each = [
            Search(coefficients).run(
                partial(scope_on, t), math.prod(across), self._mesh[a], (parts, *_SPLITS)
            )
            for t in times
        ]
        found = TurningPoints(*map(np.concatenate, zip(*each, strict=True)))
        cell = np.searchsorted(self._mesh[a], found.position, side="left") - 1
        # Each turning point is under the kernels of the four mesh points around it.
        index = np.repeat(np.array(np.unravel_index(found.line, across)), 2 * MARGIN, axis=1)
        index[a] = (cell[:, None] + _OFFSETS[1:]).ravel()
        inner = (index[a] >= MARGIN) & (index[a] < self._shape[a] - MARGIN)
        index, positions = index[:, inner], np.repeat(found.position, 2 * MARGIN)[inner]
        self._points, self._breaks = _by_point(
            np.ravel_multi_index(tuple(index), self._shape),
            (positions - self._mesh[a][index[a]]) / self._axis.spacing,
        )
        self._grades = _grades(
            sharp.scales[0] if sharp.scales[0] < self._axis.spacing else math.inf, self._axis
        )

    def averaged(self, values: np.ndarray, sample: Callable[[Samples], np.ndarray]) -> np.ndarray:
        """Values (field, *mesh), with their averages beside each turning point and wherever they look rough.

        `sample` gives the function's values (field, point, sample).
        """
        chosen = rough_points(values, [self.a]).ravel()
        chosen[self._points] = True
        points = np.flatnonzero(chosen)
        breaks = np.full((len(points), self._breaks.shape[1]), float(MARGIN))
        breaks[np.searchsorted(points, self._points)] = self._breaks
        result = values.copy()
        batch = max(_BATCH // (32 * _PARTS + 2 * breaks.shape[1] * len(self._grades)), 1)
        for first in range(0, len(points), batch):
            index = np.array(np.unravel_index(points[first : first + batch], self._shape))
            offsets, weights = _rule(breaks[first : first + batch], self._grades)
            y = [part[i][:, None] for part, i in zip(self._mesh, index, strict=True)]
            y[self.a] = y[self.a] + offsets * self._axis.spacing
            result[(slice(None), *index)] = _total(sample(Samples(index, offsets, y)) * weights)
        return result


def averaged(
    function: Function,
    coefficients: Sequence[Coefficient],
    dynamics: Dynamics,
    t: float,
    lattice: Lattice,
    box: Box,
    sharp: Sharp,
) -> np.ndarray:
    """A function of the coefficients on a box (field, *box), averaged where they turn.

    On each axis but the first, the mesh gains lines at the quadrature points, which are then summed up.
    """
    lines = [part.ravel() for part in lattice.mesh(box)]
    sums = []
    for b, scale in zip(sharp.axes[1:], sharp.scales[1:], strict=True):
        axis, nodes = lattice.axes[b], lines[b]
        turns = fixed_turning_points(dynamics, coefficients, b, nodes, t, math.isfinite(scale))
        turns = (turns[:, None] + axis.spacing * _grades(scale, axis)).ravel()
        for i in range(MARGIN, len(nodes) - MARGIN):
            breaks = (turns - nodes[i]) / axis.spacing
            if len(breaks := breaks[np.abs(breaks) < MARGIN]):
                offsets, weights = (part[0] for part in _rule(breaks[None], np.zeros(1), parts=1))
                offsets, weights = offsets[weights != 0], weights[weights != 0]
                sums.append((b, i, len(lines[b]), weights))
                lines[b] = np.append(lines[b], nodes[i] + offsets * axis.spacing)
    mesh = list(np.meshgrid(*lines, indexing="ij", sparse=True))
    values = function(mesh)
    values = np.broadcast_to(values, (len(values), *map(len, lines)))
    crossings = Crossings(dynamics, coefficients, [t], lattice, mesh, sharp)
    values = crossings.averaged(values, lambda samples: function(samples.y))
    for b, i, first, weights in sums:
        along = np.moveaxis(values, 1 + b, -1)
        along[..., i] = _total(along[..., first : first + len(weights)] * weights)
    return values[(slice(None), *(slice(high - low) for low, high in box))]


def interpolated(values: np.ndarray, samples: Samples, a: int) -> np.ndarray:
    """Smooth values (field, *mesh) at the samples, by the quartic through five points on axis a."""
    step = np.eye(len(samples.points), dtype=int)[a][:, None]
    far_below, below, at, above, far_above = (
        values[(slice(None), *(samples.points + offset * step))][..., None] for offset in _OFFSETS
    )
    odd, far_odd = (above - below) / 2, (far_above - far_below) / 4
    even, far_even = (above + below) / 2 - at, ((far_above + far_below) / 2 - at) / 4
    u, growth = samples.offsets, (samples.offsets**2 - 1) / 3
    return at + u * (odd + growth * (far_odd - odd) + u * (even + growth * (far_even - even)))


def _by_point(points: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points, and a row of offsets for each, padded with the kernel's end."""
    order = np.argsort(points, kind="stable")
    distinct, firsts, counts = np.unique(points[order], return_index=True, return_counts=True)
    rows = np.full((len(distinct), counts.max(initial=0)), float(MARGIN))
    row = np.repeat(np.arange(len(distinct)), counts)
    rows[row, np.arange(len(points)) - firsts[row]] = offsets[order]
    return distinct, rows


def _grades(scale: float, axis: Axis) -> np.ndarray:
    """Distances from a turning point, in cells, at which to end a part. They close in on a narrow peak.

    They are finer on a finer lattice, so that refinement sees what error they leave.
    """
    if math.isinf(scale):
        return np.zeros(1)
    growth = max(_GRADING / axis.size, _LEAST_GRADING)
    least, reach = growth * scale / axis.spacing, max(_PEAK_REACH * scale / axis.spacing, 1)
    count = math.ceil(math.log1p(growth * reach / least) / math.log1p(growth))
    distances = least * np.cumsum((1 + growth) ** np.arange(count))
    return np.concatenate([[0], distances, -distances])


def _rule(breaks: np.ndarray, grades: np.ndarray, parts: int = _PARTS) -> tuple[np.ndarray, np.ndarray]:
    """Offsets and weights (point, sample) for the kernel's average, with no part across a break."""
    graded = np.where(breaks[..., None] < MARGIN, breaks[..., None] + grades, MARGIN).reshape(len(breaks), -1)
    even = np.tile(np.linspace(-MARGIN, MARGIN, 2 * MARGIN * parts + 1), (len(breaks), 1))
    ends = np.sort(np.hstack([even, np.clip(graded, -MARGIN, MARGIN)]), axis=1)
    lengths = np.diff(ends)[..., None]
    offsets = (ends[:, :-1, None] + lengths * _GAUSS).reshape(len(breaks), -1)
    return offsets, np.repeat(lengths[..., 0] / 2, 2, axis=1) * cubic_kernel(offsets)


def _total(terms: np.ndarray) -> np.ndarray:
    """The sum over the last axis, from left to right, so that padding with zeros changes no bit."""
    return np.cumsum(terms, axis=-1)[..., -1]
