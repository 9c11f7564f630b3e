"""The boxes of a team's members, and how a member gets values that lie in the others'."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dswitch.markovian.lattice import Box, Shape, Span, extents, is_empty, overlap, within
from dswitch.runtime.team import Member
from dswitch.runtime.threads import share_out

THREAD_VALUES = 2**15  # fewer are not worth another thread


class Partition(NamedTuple):
    """Boxes that cover a larger one: every choice of one span on each axis."""

    spans: tuple[tuple[Span, ...], ...]

    @classmethod
    def of(cls, box: Box, unit: Shape, parts: Sequence[int]) -> "Partition":
        """So many parts on each axis, of whole units."""
        return cls(tuple(map(split, box, unit, parts)))

    @classmethod
    def into(cls, box: Box, unit: Shape, count: float) -> "Partition":
        """At least `count` boxes if there are so many units, each time by cutting the longest side."""
        sides, parts = extents(box), [1] * len(box)
        while math.prod(parts) < count:
            uncut = [a for a, side in enumerate(sides) if parts[a] * unit[a] < side]
            if not uncut:
                break
            a = max(uncut, key=lambda a: sides[a] / parts[a])
            parts[a] = min(2 * parts[a], -(-sides[a] // unit[a]))
        return cls.of(box, unit, parts)

    @property
    def boxes(self) -> list[Box]:
        return list(itertools.product(*self.spans))

    @property
    def size(self) -> int:
        return math.prod(map(len, self.spans))

    @property
    def largest(self) -> Box:
        return tuple(max(spans, key=lambda span: span[1] - span[0]) for spans in self.spans)


def split(span: Span, unit: int, parts: int) -> tuple[Span, ...]:
    """Parts of whole units, as equal as they can be. Only the last unit may be short."""
    low, high = span
    units = -(-(high - low) // unit)
    edges = (min(low + unit * (units * i // parts), high) for i in range(parts + 1))
    return tuple(itertools.pairwise(edges))


def rows(box: Box, outer: Box | None = None) -> tuple[slice, ...]:
    """As `within`, for an array whose first axis is the mode."""
    return (slice(None), *within(box, outer))


class Buffers:
    """Large arrays that are used again at every step, and freed with their owner."""

    def __init__(self) -> None:
        self._memory: dict[str, np.ndarray] = {}

    def get(self, name: str, modes: int, box: Box) -> np.ndarray:
        size = modes * math.prod(extents(box))
        if len(self._memory.get(name, ())) < size:
            self._memory[name] = np.empty(size)
        return self._memory[name][:size].reshape(modes, *extents(box))


class Halo:
    """One member's part in a swap, after which each member has the values on its own window."""

    def __init__(self, member: Member, boxes: Partition, windows: Partition, threads: int) -> None:
        self._member, self._threads = member, threads
        pairs = list(zip(boxes.boxes, windows.boxes, strict=True))
        self.box, self.window = pairs[member.rank]
        parts = {
            rank: (overlap(self.box, window), overlap(box, self.window))
            for rank, (box, window) in enumerate(pairs)
            if rank != member.rank
        }
        # Even if only one of two members has values for the other, both send, so neither runs far ahead.
        self._parts = {rank: pair for rank, pair in parts.items() if not all(map(is_empty, pair))}

    def fetch(self, values: np.ndarray, buffers: Buffers) -> np.ndarray:
        """From values (mode, *box), those on the window. They last until the next fetch."""
        outgoing = {
            rank: np.empty(0) if is_empty(sent) else values[rows(sent, self.box)].copy()
            for rank, (sent, _) in self._parts.items()
        }
        incoming = self._member.swap(outgoing)
        if self.window == self.box:
            return values
        found = buffers.get("window", len(values), self.window)
        copies = [(self._parts[rank][1], array) for rank, array in incoming.items() if array.size]
        if not is_empty(own := overlap(self.box, self.window)):
            strips = split(own[0], 1, min(self._threads, extents(own)[0]))
            copies += [(part := (strip, *own[1:]), values[rows(part, self.box)]) for strip in strips]

        def copy(pair: tuple[Box, np.ndarray]) -> None:
            found[rows(pair[0], self.window)] = pair[1]

        share_out(copy, copies, min(self._threads, found.size // THREAD_VALUES))
        return found
