"""Where the steps of a stretch run: in one task, or in a task for each block and date.

In blocks, a stretch is one graph. A block waits only for the blocks that it reads, and its worker is sent
only the parts of them that it can reach, their *halo*.
"""

import math
from typing import NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from dswitch.markovian.halos import HaloPlan
from dswitch.markovian.induction import backward_induction
from dswitch.markovian.lattice import Box, Shape, chunks_meeting, extents, overlap, within
from dswitch.markovian.scheme import Scheme
from dswitch.markovian.step import Block, InitialValues
from dswitch.markovian.stretch import Recorder, Stretch
from dswitch.numerics.buffers import scratch
from dswitch.runtime.executor import Executor
from dswitch.runtime.graph import Graph

Slice = dict[Box, TaskRef]
"""One date's values, as a task for each block. It is empty if they are in the checkpoint."""


def run_alone(stretch: Stretch) -> InitialValues | None:
    """A whole stretch on a lattice that is one block."""
    steps = _WholeLattice(stretch)
    later = None if stretch.source is None else stretch.read(stretch.scheme.lattice.whole)
    return steps.recorder.close(backward_induction(steps, stretch.dates, later))


class _WholeLattice:
    """`induction.Steps` on arrays."""

    def __init__(self, stretch: Stretch) -> None:
        self.block = stretch.block(stretch.scheme.lattice.whole)
        self.recorder = Recorder(stretch, self.block)

    def at_horizon(self) -> np.ndarray:
        return self.block.at_horizon(self.recorder)

    def continuation(self, k: int, later: np.ndarray) -> np.ndarray:
        return self.block.continuation(k, later, self.block.box)

    def switch(self, k: int, continuation: np.ndarray) -> np.ndarray:
        return self.block.switch(k, continuation, self.recorder)


class BlockRunner:
    """Runs the stretches of one lattice in blocks of one size."""

    def __init__(self, scheme: Scheme, size: Shape, executor: Executor) -> None:
        self.scheme, self.size, self.executor = scheme, size, executor
        self.boxes = chunks_meeting(scheme.lattice.whole, size, scheme.lattice.shape)
        self._constant_windows: dict[Box, Box] | None = None

    def run(self, stretch: Stretch) -> InitialValues | None:
        steps = _BlockTasks(self, stretch)
        last = backward_induction(steps, stretch.dates, None if stretch.source is None else Slice())
        found = self.executor.compute(steps.graph, [*last.values(), *steps.unread])
        return next((values for values in found if values is not None), None)

    def windows(self, dates: range) -> dict[int, dict[Box, Box]]:
        """For each date before the horizon, what each block reads of the date after."""
        steps = [k for k in dates if k < self.scheme.steps]
        if self.scheme.time_dependent:
            found = self.executor.map(_windows, (self.scheme, steps), self.boxes)
            return {k: dict(zip(self.boxes, row, strict=True)) for k, *row in zip(steps, *found, strict=True)}
        if self._constant_windows is None:
            found = self.executor.map(_windows, (self.scheme, [0]), self.boxes)
            self._constant_windows = {box: window for box, (window,) in zip(self.boxes, found, strict=True)}
        return dict.fromkeys(steps, self._constant_windows)


class _Inputs(NamedTuple):
    """What one block's continuation value is made from."""

    window: Box
    parts: list[Box]
    pieces: list[TaskRef]  # the values on each of the parts


class _BlockTasks:
    """`induction.Steps`, where each step adds tasks to a graph.

    A block's continuation and its switch share a task, so `continuation` only gathers that task's inputs.
    """

    def __init__(self, runner: BlockRunner, stretch: Stretch) -> None:
        self.runner, self.graph, self.windows = runner, Graph(), runner.windows(stretch.dates)
        self.unread: list[TaskRef] = []
        self.shared, boxes = self.graph.data(stretch), runner.boxes
        self.blocks: dict[Box, TaskRef | Box]
        self.places: dict[Box, float | None]
        if (
            len(stretch.dates) == 1
        ):  # each block is built in the task that uses it, so nothing waits in memory
            self.places, self.blocks = dict.fromkeys(boxes), {box: box for box in boxes}
        else:  # each worker keeps an equal run of neighbouring blocks, which Dask would not find by itself
            self.places = {box: (i + 0.5) / len(boxes) for i, box in enumerate(boxes)}
            self.blocks = {
                box: self.graph.add(_prepare, self.shared, box, place=self.places[box]) for box in boxes
            }
        workers = runner.executor.resources.workers
        self.owners = {box: int((place or 0) * workers) for box, place in self.places.items()}

    def at_horizon(self) -> Slice:
        return {
            box: self.graph.add(_at_horizon, self.shared, block, place=self.places[box])
            for box, block in self.blocks.items()
        }

    def continuation(self, k: int, later: Slice) -> dict[Box, _Inputs]:
        if not later:
            return {box: _Inputs(window, [], []) for box, window in self.windows[k].items()}
        plan = HaloPlan.of(self.windows[k], self.owners, self.runner.size, self.runner.scheme.lattice.shape)
        tasks = {}
        for piece in plan.distinct_pieces:
            whole, place = later[piece.block], self.places[piece.block]
            is_whole = piece.part == piece.block
            tasks[piece] = (
                whole
                if is_whole
                else self.graph.add(_cut, whole, within(piece.part, piece.block), place=place)
            )
        # A strong drift may leave blocks that no step reads. They still have their dates to save.
        self.unread += [
            self.graph.add(_forget, later[box]) for box in later.keys() - {piece.block for piece in tasks}
        ]
        return {
            box: _Inputs(
                plan.windows[box], [piece.part for piece in pieces], [tasks[piece] for piece in pieces]
            )
            for box, pieces in plan.pieces.items()
        }

    def switch(self, k: int, continuation: dict[Box, _Inputs]) -> Slice:
        return {
            box: self.graph.add(
                _step, self.shared, self.blocks[box], k, window, parts, *pieces, place=self.places[box]
            )
            for box, (window, parts, pieces) in continuation.items()
        }


def _windows(shared: tuple[Scheme, list[int]], box: Box) -> list[Box]:
    scheme, dates = shared
    return [scheme.window(box, k) for k in dates]


def _prepare(stretch: Stretch, block: Block | Box) -> Block:
    return block if isinstance(block, Block) else stretch.block(block)


def _cut(values: np.ndarray, part: tuple[slice, ...]) -> np.ndarray:
    return values[(slice(None), *part)].copy()


def _forget(values: np.ndarray) -> None:
    return None


def _at_horizon(stretch: Stretch, block: Block | Box) -> np.ndarray | InitialValues | None:
    """As `_step`, for the last date."""
    block = _prepare(stretch, block)
    recorder = Recorder(stretch, block)
    values = block.at_horizon(recorder)
    return recorder.close(values) if len(stretch.dates) == 1 else values


def _step(
    stretch: Stretch, block: Block | Box, k: int, window: Box, parts: list[Box], *pieces: np.ndarray
) -> np.ndarray | InitialValues | None:
    """One date of one block: its values, or what `Recorder.close` gives if the stretch ends here."""
    block = _prepare(stretch, block)
    recorder, shape = Recorder(stretch, block), (block.shape[0], *extents(window))
    later = scratch("window", math.prod(shape)).reshape(shape)
    for part, piece in zip(parts, pieces, strict=True):
        common = overlap(part, window)
        later[(slice(None), *within(common, window))] = piece[(slice(None), *within(common, part))]
    if not pieces:
        later[...] = stretch.read(window)
    values = block.switch(k, block.continuation(k, later, window), recorder)
    return recorder.close(values) if k == stretch.dates[-1] else values
