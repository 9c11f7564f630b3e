"""The fine work: on each tile, interpolate C, switch, and restrict v to the coarse points around it.

Neighbouring tiles add to the same coarse points. Tiles are the store's chunks on any cluster, and their
*shares* are always added in the same order, so the bits do not depend on who computes them.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dswitch.markovian.coarse.transfer import Transfer
from dswitch.markovian.kinks import MARGIN
from dswitch.markovian.lattice import Box, Shape, Span, extents, overlap
from dswitch.markovian.step import InitialValues, SwitchingBlock
from dswitch.markovian.stretch import Recorder, Stretch
from dswitch.markovian.team.partition import THREAD_VALUES, Partition, rows, split
from dswitch.runtime.threads import share_out


class Tiling:
    """Where the tiles lie, on the fine lattice and on the coarse one.

    A tile's side is a multiple of its axis's ratio, or else the whole axis. So it matches a *unit* of the
    coarse lattice, and a coarse box of whole units *owns* the tiles that match them.
    """

    def __init__(self, transfer: Transfer, tile: Shape) -> None:
        self.transfer, fine, coarse = transfer, transfer.fine.shape, transfer.coarse.shape
        self.spans = [
            [(low, min(low + side, size)) for low in range(0, size, side)]
            for side, size in zip(tile, fine, strict=True)
        ]
        sides = zip(tile[:-1], transfer.ratios, fine, coarse, strict=False)
        self.unit = (*(side // ratio if side < n else m for side, ratio, n, m in sides), coarse[-1])
        self._fills = [
            {span: transfer.restriction(a, span, span).fills for span in spans}
            for a, spans in enumerate(self.spans)
        ]

    def partition(self, parts: Shape) -> Partition:
        """Coarse boxes, so many on each axis, that own equal numbers of tiles as nearly as they can."""
        axes = []
        for spans, unit, size, count in zip(
            self.spans, self.unit, self.transfer.coarse.shape, parts, strict=True
        ):
            lows = [low * unit for low, _ in split((0, len(spans)), 1, count)]
            axes.append(tuple(itertools.pairwise([*lows, size])))
        return Partition(tuple(axes))

    def owned_spans(self, axis: int, span: Span) -> list[Span]:
        spans, ratio = self.spans[axis], self.transfer.ratios[axis]
        first, end = (-(-edge * ratio // spans[0][1]) for edge in span)
        return spans[first:end]

    def owned(self, box: Box) -> list[Box]:
        return list(itertools.product(*itertools.starmap(self.owned_spans, enumerate(box))))

    def adding_to(self, box: Box) -> list[Box]:
        """The tiles that have a share in a coarse box, in the order in which the shares are added."""
        return list(itertools.product(*self._adding_spans(box)))

    def fills(self, tile: Box) -> Box:
        """The coarse points to which a tile adds."""
        return tuple(fills[span] for fills, span in zip(self._fills, tile, strict=True))

    def fills_on(self, axis: int, span: Span) -> Span:
        return self._fills[axis][span]

    def extent(self, box: Box) -> Box:
        """The fine points of the tiles that a coarse box owns."""
        each = itertools.starmap(self.owned_spans, enumerate(box))
        return tuple((spans[0][0], spans[-1][1]) for spans in each)

    def reach(self, box: Box) -> Box:
        """The fine points of the tiles that have a share in a coarse box."""
        return tuple((spans[0][0], spans[-1][1]) for spans in self._adding_spans(box))

    def reads(self, fine: Box) -> Box:
        """The coarse points that the tiles of a fine box read."""
        return self.transfer.reads(self.transfer.fine.grown(fine, MARGIN))

    def windows(self, boxes: Partition) -> Partition:
        """What the tiles of each box read."""

        def reads(a: int, span: Span) -> Span:
            tiles, size = self.owned_spans(a, span), self.transfer.fine.shape[a]
            wide = max(tiles[0][0] - MARGIN, 0), min(tiles[-1][1] + MARGIN, size)
            return self.transfer.interpolation(a, wide).reads

        return Partition(tuple(tuple(reads(a, s) for s in spans) for a, spans in enumerate(boxes.spans)))

    def _adding_spans(self, box: Box) -> list[list[Span]]:
        return [
            [tile for tile, (first, end) in fills.items() if first < high and end > low]
            for fills, (low, high) in zip(self._fills, box, strict=True)
        ]


class Tiles:
    """The switch on some tiles. Only those that are `recorded` write to the result.

    With `keeps`, each tile's costs stay in memory from one date to the next.
    """

    def __init__(
        self, tiling: Tiling, stretch: Stretch, tiles: list[Box], recorded: set[Box], keeps: bool
    ) -> None:
        self._transfer, self._tiles, self._recorded, self._keeps = tiling.transfer, tiles, recorded, keeps
        self._stretch = replace(stretch, every_date=None)  # which takes coarse values
        self._blocks: dict[Box, SwitchingBlock] = {}
        self.initial: InitialValues | None = None

    def shares(
        self, k: int, continuation: tuple[np.ndarray, Box] | None, threads: int
    ) -> dict[Box, np.ndarray]:
        """Each tile's share of R v at date k, from coarse values of C and their box. None is the horizon."""

        def share(tile: Box) -> np.ndarray:
            block = self._blocks.get(tile) or SwitchingBlock(self._stretch.scheme, tile)
            if self._keeps:
                self._blocks[tile] = block
            recorder = Recorder(self._stretch, block) if tile in self._recorded else None
            record = recorder or (lambda k, decision: None)
            if continuation is None:
                return self._transfer.restrict(block.at_horizon(record), tile, tile)
            fine = self._transfer.interpolate(*continuation, block.wide)
            values = block.switch_with_margin(k, fine.reshape(len(fine), -1), record)
            if recorder is not None and recorder.initial is not None:
                self.initial = recorder.initial
            return self._transfer.restrict(values, block.wide, tile)

        return dict(zip(self._tiles, share_out(share, self._tiles, threads), strict=True))


class Adder:
    """Adds the tiles' shares in one coarse box."""

    def __init__(self, tiling: Tiling, box: Box) -> None:
        self.parts = {tile: overlap(tiling.fills(tile), box) for tile in tiling.adding_to(box)}
        self._targets = {tile: rows(part, box) for tile, part in self.parts.items()}
        self._sources = {tile: rows(part, tiling.fills(tile)) for tile, part in self.parts.items()}

    def cut(self, tile: Box, share: np.ndarray) -> np.ndarray:
        """The part of a tile's share that lies in the box."""
        return share[self._sources[tile]]

    def size(self, tile: Box) -> int:
        return math.prod(extents(self.parts[tile]))

    def add(self, out: np.ndarray, cuts: Mapping[Box, np.ndarray], threads: int) -> None:
        def add_modes(span: Span) -> None:
            modes = slice(*span)
            out[modes] = 0
            for tile, target in self._targets.items():
                out[modes][target] += cuts[tile][modes]

        threads = max(min(threads, len(out), out.size // THREAD_VALUES), 1)
        share_out(add_modes, split((0, len(out)), 1, threads), threads)
