"""A regular lattice in the stepping coordinates, and boxes of its points."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

Span = tuple[int, int]  # a range of indices: the first, and one past the last
Box = tuple[Span, ...]  # one on each axis
Shape = tuple[int, ...]


@dataclass(frozen=True)
class Axis:
    """The points anchor + spacing * (first, first + 1, ...), within the state's limits."""

    anchor: float
    spacing: float
    first: int
    size: int
    log: bool
    low: float
    high: float
    tails: float = 0.0  # the least number of deviations at which a step is cut off
    order: int = 6  # the points that a step with noise reads, around each of its destinations

    @cached_property
    def nodes(self) -> np.ndarray:
        nodes = self.anchor + self.spacing * np.arange(self.first, self.first + self.size)
        held = self.held
        nodes[0], nodes[-1] = self.low if held[0] else nodes[0], self.high if held[1] else nodes[-1]
        return nodes

    @cached_property
    def held(self) -> tuple[bool, bool]:
        """Whether each end is a limit of the state. The others truncate its range."""
        start = self.anchor + self.spacing * self.first
        ends = (start - self.low, self.high - start - self.spacing * (self.size - 1))
        return ends[0] < 1e-6 * self.spacing, ends[1] < 1e-6 * self.spacing

    @property
    def geometry(self) -> tuple[float, float, float, float]:
        """What interpolation kernels need: the size, the ends that are held, and the spacing if in logs."""
        return float(self.size), float(self.held[0]), float(self.held[1]), self.spacing if self.log else 0.0

    def position(self, y: np.ndarray) -> np.ndarray:
        """The index of a coordinate, with a fraction between points."""
        return (y - self.anchor) / self.spacing - self.first


@dataclass(frozen=True)
class Lattice:
    axes: tuple[Axis, ...]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def whole(self) -> Box:
        return tuple((0, size) for size in self.shape)

    @cached_property
    def spacings(self) -> np.ndarray:
        return np.array([axis.spacing for axis in self.axes])

    @cached_property
    def geometry(self) -> np.ndarray:
        return np.array([axis.geometry for axis in self.axes])

    def mesh(self, box: Box) -> list[np.ndarray]:
        """The box's coordinates, as arrays that broadcast together."""
        last = len(box) - 1
        return [
            axis.nodes[low:high].reshape((1,) * a + (-1,) + (1,) * (last - a))
            for a, (axis, (low, high)) in enumerate(zip(self.axes, box, strict=True))
        ]

    def points(self, box: Box) -> np.ndarray:
        return np.array(np.broadcast_arrays(*self.mesh(box))).reshape(len(box), -1)

    def positions(self, y: np.ndarray) -> np.ndarray:
        return np.array([axis.position(part) for axis, part in zip(self.axes, y, strict=True)])

    def grown(self, box: Box, by: int | np.ndarray) -> Box:
        """The box with a margin, as far as the lattice goes."""
        margins = [by] * len(box) if isinstance(by, int) else by.tolist()
        return tuple(
            (max(low - margin, 0), min(high + margin, size))
            for (low, high), margin, size in zip(box, margins, self.shape, strict=True)
        )

    def around(self, positions: np.ndarray) -> Box:
        """A box that holds every point that cubic interpolation at these positions reads."""
        flat = positions.reshape(len(self.axes), -1)
        ends = (
            np.clip(np.floor(end), 0, np.array(self.shape) - 1)
            for end in (flat.min(axis=1), flat.max(axis=1))
        )
        return self.grown(tuple((int(low), int(high) + 1) for low, high in zip(*ends, strict=True)), 3)


def extents(box: Box) -> tuple[int, ...]:
    return tuple(high - low for low, high in box)


def within(box: Box, outer: Box | None = None) -> tuple[slice, ...]:
    """The slices that take a box out of an array that covers `outer`, or the whole lattice."""
    origins = [0] * len(box) if outer is None else [low for low, _ in outer]
    return tuple(slice(low - origin, high - origin) for (low, high), origin in zip(box, origins, strict=True))


def union(*boxes: Box) -> Box:
    """The smallest box that holds them all."""
    return tuple(
        (min(low for low, _ in ranges), max(high for _, high in ranges))
        for ranges in zip(*boxes, strict=True)
    )


def overlap(first: Box, second: Box) -> Box:
    return tuple((max(a, c), min(b, d)) for (a, b), (c, d) in zip(first, second, strict=True))


def is_empty(box: Box) -> bool:
    return any(low >= high for low, high in box)


def chunks_meeting(box: Box, chunk: tuple[int, ...], shape: tuple[int, ...]) -> list[Box]:
    """The chunks of a lattice that have a point in the box."""
    ranges = (
        [(start, min(start + step, size)) for start in range(low - low % step, high, step)]
        for (low, high), step, size in zip(box, chunk, shape, strict=True)
    )
    return list(itertools.product(*ranges))
