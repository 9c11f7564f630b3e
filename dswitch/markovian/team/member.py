"""One member's work in one stretch of steps."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from dswitch.markovian.induction import backward_induction
from dswitch.markovian.kinks import MARGIN
from dswitch.markovian.lattice import Box, Shape, extents
from dswitch.markovian.scheme import Scheme
from dswitch.markovian.step import InitialValues, SwitchingBlock
from dswitch.markovian.stretch import Recorder, Stretch, check_finite
from dswitch.markovian.team.expectation import TeamExpectation
from dswitch.markovian.team.partition import Buffers, Halo, Partition, rows
from dswitch.numerics.buffers import scratch
from dswitch.runtime.team import Member
from dswitch.runtime.threads import share_out

TILE_VALUES = 2**22  # the most that one thread switches at a time, unless a unit has more


class Switch(Protocol):
    """What a member does with its box at a date. Values are (mode, *box), and last until the next call."""

    @property
    def initial(self) -> InitialValues | None:
        """After date 0, the initial values if they lie in this box."""

    def at_horizon(self) -> np.ndarray: ...

    def switch(self, k: int, continuation: np.ndarray) -> np.ndarray: ...


class Job(NamedTuple):
    """What the members share."""

    stretch: Stretch
    stepped: Scheme  # on the lattice where expectations are taken: the stretch's own, or a coarse one
    boxes: Partition  # of that lattice
    threads: int
    switch: Callable[["Job", Member], Switch]


def run_member(job: Job, member: Member) -> InitialValues | None:
    stretch, steps = job.stretch, _Steps(job, member)
    box = steps.continuation.box
    later = None if stretch.source is None else np.ascontiguousarray(stretch.read(box))
    values = backward_induction(steps, stretch.dates, later)
    check_finite(stretch.scheme, values, stretch.dates[-1])
    if stretch.target is not None:
        stretch.target[rows(box)] = values
    return steps.switching.initial


class _Steps:
    """`induction.Steps` on a member's box."""

    def __init__(self, job: Job, member: Member) -> None:
        self.continuation = TeamExpectation(job.stepped, member, job.boxes, job.threads)
        self.switching = job.switch(job, member)
        self.at_horizon, self.switch = self.switching.at_horizon, self.switching.switch


def tiles_of(box: Box, unit: Shape, modes: int, threads: int) -> Partition:
    return Partition.into(box, unit, max(threads, modes * math.prod(extents(box)) / TILE_VALUES))


def with_margins(scheme: Scheme, boxes: Partition) -> Partition:
    """What the switch reads for each box."""
    return Partition(
        tuple(
            tuple((max(low - MARGIN, 0), min(high + MARGIN, size)) for low, high in spans)
            for spans, size in zip(boxes.spans, scheme.lattice.shape, strict=True)
        )
    )


class PlainSwitch:
    """`Switch` where there is no coarse lattice. Threads take tiles of whole units."""

    def __init__(self, unit: Shape, job: Job, member: Member) -> None:
        scheme = self._scheme = job.stretch.scheme
        self._halo = Halo(member, job.boxes, with_margins(scheme, job.boxes), job.threads)
        self._threads, self._buffers = job.threads, Buffers()
        tiles = tiles_of(self._halo.box, unit, len(scheme.modes), job.threads).boxes
        blocks = share_out(lambda tile: SwitchingBlock(scheme, tile), tiles, job.threads)
        self._tiles = [(block, Recorder(job.stretch, block)) for block in blocks]

    @property
    def initial(self) -> InitialValues | None:
        return next((recorder.initial for _, recorder in self._tiles if recorder.initial), None)

    def at_horizon(self) -> np.ndarray:
        return self._by_tiles(SwitchingBlock.at_horizon)

    def switch(self, k: int, continuation: np.ndarray) -> np.ndarray:
        if not self._scheme.is_decision(k):
            return self._by_tiles(lambda block, _: continuation[rows(block.box, self._halo.box)])
        wide = self._halo.fetch(continuation, self._buffers)

        def switched(block: SwitchingBlock, recorder: Recorder) -> np.ndarray:
            own = wide[rows(block.wide, self._halo.window)]
            if not own.flags.c_contiguous:
                own, view = scratch("continuation", own.size).reshape(own.shape), own
                own[...] = view
            return block.switch(k, own.reshape(len(own), -1), recorder)

        return self._by_tiles(switched)

    def _by_tiles(self, values_of: Callable[[SwitchingBlock, Recorder], np.ndarray]) -> np.ndarray:
        values = self._buffers.get("values", len(self._scheme.modes), self._halo.box)

        def fill(tile: tuple[SwitchingBlock, Recorder]) -> None:
            values[rows(tile[0].box, self._halo.box)] = values_of(*tile)

        share_out(fill, self._tiles, self._threads)
        return values
