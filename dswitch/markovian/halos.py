"""Which worker keeps each block, and which parts of its neighbours a block reads in one step."""

from typing import NamedTuple

from dswitch.markovian.lattice import Box, Shape, chunks_meeting, overlap, union


class Piece(NamedTuple):
    """A part of one block's values, as one worker gets it."""

    block: Box
    worker: int
    part: Box


class HaloPlan(NamedTuple):
    """For each block: the window of the later date that it reads, and the pieces that cover that window."""

    windows: dict[Box, Box]
    pieces: dict[Box, list[Piece]]

    @classmethod
    def of(cls, windows: dict[Box, Box], owners: dict[Box, int], size: Shape, shape: Shape) -> "HaloPlan":
        """For blocks of `size` on a lattice of `shape`.

        A block is shared whole within its own worker. For each other worker that reads it, it is cut once,
        to the smallest box that holds all that the worker's blocks read of it.
        """
        neighbours = {box: chunks_meeting(window, size, shape) for box, window in windows.items()}
        parts: dict[tuple[Box, int], Box] = {}
        for box, window in windows.items():
            for other in neighbours[box]:
                part = other if owners[other] == owners[box] else overlap(other, window)
                parts[other, owners[box]] = union(part, parts.get((other, owners[box]), part))
        pieces = {
            box: [Piece(other, owners[box], parts[other, owners[box]]) for other in neighbours[box]]
            for box in windows
        }
        return cls(windows, pieces)

    @property
    def distinct_pieces(self) -> list[Piece]:
        return list(dict.fromkeys(piece for pieces in self.pieces.values() for piece in pieces))
