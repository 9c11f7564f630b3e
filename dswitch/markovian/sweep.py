"""The backward induction on one lattice, as Dask tasks over its blocks.

Steps go in stretches. Each stretch is one graph that starts from a checkpoint and ends in the next, so
the graph stays small and a lost worker costs one stretch at most. Within it, a block waits only for
the blocks that it reads, and its worker is sent only the parts of them that it can reach.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dswitch.errors import InputError
from dswitch.markovian.lattice import Box, chunks_meeting, extents, overlap, union, within
from dswitch.markovian.layout import Layout, Shape
from dswitch.markovian.scheme import Scheme
from dswitch.markovian.step import Block, InitialValues
from dswitch.numerics.buffers import scratch
from dswitch.runtime.graph import Graph
from dswitch.runtime.run import Run, read_checkpoint


@dataclass
class _Stretch:
    """What the tasks of one stretch share. It fills dates top - 1 down to `bottom`."""

    scheme: Scheme
    top: int  # steps + 1 at first, since the horizon is a date too
    bottom: int
    source: Any
    target: Any
    saved: dict[int, int]
    cube: list[Any]


def sweep(layout: Layout, run: Run, save: bool) -> InitialValues:
    """The initial values on this lattice, above those of staying. With `save`, the result's fields
    are written too."""
    scheme, workspace, shape = layout.scheme, run.workspace, layout.shape
    size = f"{'x'.join(map(str, shape))} points, {scheme.steps * scheme.parts} steps"
    stage = (
        f"lattice of {size}, "
        f"from {[axis.nodes[0].item() for axis in scheme.lattice.axes]}{', saved' if save else ''}"
    )
    top = run.position(stage) or scheme.steps + 1
    if isinstance(top, list):
        return InitialValues(*np.reshape(top, (2, -1)))
    # Every lattice's checkpoints have the same names, so only one may be part of the way through.
    run.forget(lambda other: other != stage and isinstance(run.position(other), int))
    if save and top > scheme.steps:
        # Only one lattice's fields are kept, so any other's run no longer stands for them.
        for other in [name for name in workspace.progress if name.endswith(", saved")]:
            workspace.progress[other.removesuffix(", saved")] = workspace.progress.pop(other)
        workspace.commit()
        for field in layout.fields():
            workspace.drop(field.name)
    cube = [workspace.array(field) for field in layout.fields()] if save else []
    windows: dict[Shape, dict[int, list[Box]]] = {}
    while True:
        run.bar.show(size, scheme.steps + 1 - top, scheme.steps + 1)
        resources = run.executor.resources
        block, length = layout.block(resources), layout.stretch(resources)
        bottom = max((top - 1) // length * length, 0)
        source, target = (
            workspace.array(layout.checkpoint(k)) if 0 < k <= scheme.steps else None for k in (top, bottom)
        )
        saved = {k: i for k, i in layout.saved.items() if bottom <= k < top} if save else {}
        stretch = _Stretch(scheme, top, bottom, source, target, saved, cube)
        if block == shape:
            found = [run.executor.call(_alone, stretch)]
        else:
            found = _in_blocks(stretch, block, run, windows.setdefault(block, {}))
        values = next((values for values in found if values), None)
        run.checkpoint(stage, bottom or values)
        if source is not None:
            workspace.drop(layout.checkpoint(top).name)
        if values:
            return InitialValues(*np.reshape(values, (2, -1)))
        top = bottom


def _in_blocks(stretch: _Stretch, size: Shape, run: Run, windows: dict[int, list[Box]]) -> list[Any]:
    scheme, lattice = stretch.scheme, stretch.scheme.lattice
    boxes = chunks_meeting(lattice.whole, size, lattice.shape)
    dates = range(stretch.top - 1, stretch.bottom - 1, -1)
    if scheme.time_dependent or not windows:
        needed = [min(k, scheme.steps - 1) for k in dates] if scheme.time_dependent else [0]
        found = run.executor.map(_windows, (scheme, needed), boxes)
        windows.clear()
        windows.update(
            zip(dates if scheme.time_dependent else needed, map(list, zip(*found, strict=True)), strict=True)
        )
    graph = Graph()
    shared = graph.data(stretch)
    # For a single step a block is built in the task that uses it, so that nothing waits in memory.
    # Otherwise each worker keeps an equal run of neighbouring blocks, which Dask would not find by itself.
    places = {box: (i + 0.5) / len(boxes) if len(dates) > 1 else None for i, box in enumerate(boxes)}
    blocks = [graph.add(_prepare, shared, box, place=places[box]) if len(dates) > 1 else box for box in boxes]
    workers = run.executor.resources.workers
    homes = {box: int((place or 0) * workers) for box, place in places.items()}
    later: dict[Box, Any] = {}
    ends = []
    for k in dates:
        reads = dict(zip(boxes, windows[k * scheme.time_dependent], strict=True))
        near = {box: chunks_meeting(reads[box], size, lattice.shape) if later else [] for box in boxes}
        # A block is shared within its own worker, and cut once for each other worker that reads it.
        wanted: dict[tuple[Box, int], Box] = {}
        for box in boxes:
            for other in near[box]:
                part = other if homes[other] == homes[box] else overlap(other, reads[box])
                wanted[other, homes[box]] = union(part, wanted.get((other, homes[box]), part))
        sent = {
            (other, home): graph.add(_cut, later[other], within(part, other), place=places[other])
            for (other, home), part in wanted.items()
            if part != other
        }
        now = {}
        for box, block in zip(boxes, blocks, strict=True):
            parts = [wanted[other, homes[box]] for other in near[box]]
            pieces = [sent.get((other, homes[box]), later[other]) for other in near[box]]
            now[box] = graph.add(_step, shared, block, k, reads[box], parts, *pieces, place=places[box])
        # A strong drift may leave blocks that no step reads. They still have their dates to save.
        ends += [graph.add(_forget, later[box]) for box in later.keys() - {other for other, _ in wanted}]
        later = now
    return run.executor.compute(graph, [*later.values(), *ends])


def _windows(shared: tuple[Scheme, list[int]], box: Box) -> list[Box]:
    return [shared[0].window(box, k) for k in shared[1]]


def _prepare(stretch: _Stretch, box: Box) -> Block:
    return Block(stretch.scheme, box)


def _cut(values: np.ndarray, part: tuple[slice, ...]) -> np.ndarray:
    return values[(slice(None), *part)].copy()


def _forget(values: np.ndarray) -> None:
    return None


def _step(
    stretch: _Stretch, block: Block | Box, k: int, window: Box, parts: list[Box], *pieces: np.ndarray
) -> Any:
    """One date of one block: its values, or what `_Recorder.close` gives if the stretch ends here."""
    block = block if isinstance(block, Block) else Block(stretch.scheme, block)
    recorder = _Recorder(stretch, block)
    if k == stretch.scheme.steps:
        values = block.last(recorder)
    else:
        shape = (block.shape[0], *extents(window))
        later = scratch("window", math.prod(shape)).reshape(shape)
        for part, piece in zip(parts, pieces, strict=True):
            common = overlap(part, window)
            later[(slice(None), *within(common, window))] = piece[(slice(None), *within(common, part))]
        if not pieces:
            later[...] = _read(stretch, window)
        values = block.step(k, later, window, recorder)
    return recorder.close(values) if k == stretch.bottom else values


def _alone(stretch: _Stretch) -> list[float] | None:
    """A whole stretch, for a lattice that is one block."""
    whole, top = stretch.scheme.lattice.whole, stretch.top
    block = Block(stretch.scheme, whole)
    recorder = _Recorder(stretch, block)
    values = block.last(recorder) if stretch.source is None else _read(stretch, whole)
    for k in range(min(top, stretch.scheme.steps) - 1, stretch.bottom - 1, -1):
        values = block.step(k, values, whole, recorder)
    return recorder.close(values)


def _read(stretch: _Stretch, window: Box) -> np.ndarray:
    return read_checkpoint(stretch.source, (slice(None), *within(window)))


class _Recorder:
    """Writes a block's dates to the store, a whole chunk at a time, and notes the initial values."""

    def __init__(self, stretch: _Stretch, block: Block) -> None:
        self._stretch, self._block, self._place = stretch, block, (slice(None), *within(block.box))
        self._together = getattr(stretch.cube[0], "chunks", [1])[0] if stretch.cube else 1
        self._outside = stretch.scheme.outside(block.box) if stretch.saved else None
        self._waiting: list[list[np.ndarray]] = []
        self._index = 0
        self._initial: list[float] | None = None

    def __call__(self, k: int, continuation: np.ndarray, value: np.ndarray, policy: np.ndarray) -> None:
        stretch, block = self._stretch, self._block
        if k == 0 and block.holds_start():
            self._initial = np.ravel(block.initial_values(continuation)).tolist()
        if k not in stretch.saved:
            return
        self._index = stretch.saved[k]
        parts = [
            part.reshape(block.shape)[block.own][: array.shape[1]]
            for part, array in zip((value, policy, continuation), stretch.cube, strict=True)
        ]
        if self._outside is not None:
            parts[:2] = (
                np.where(self._outside, np.nan, parts[0]),
                np.where(self._outside, np.int16(-1), parts[1]),
            )
        if self._together == 1:
            for array, part in zip(stretch.cube, parts, strict=True):
                array[(self._index, *self._place)] = part
        else:
            self._waiting.append([part.copy() for part in parts])
            if self._index % self._together == 0:
                self._flush()

    def close(self, values: np.ndarray) -> list[float] | None:
        """End the stretch: write its checkpoint, or at date 0 give the initial values if they lie here."""
        stretch = self._stretch
        if not np.isfinite(values).all():
            mode = int(np.argmin(np.isfinite(values).reshape(len(values), -1).all(axis=1)))
            regime = stretch.scheme.dynamics.problem.regimes[stretch.scheme.modes.regime[mode]].name
            raise InputError(
                f"regime.{regime}: "
                f"its value is NaN or infinite by t = {stretch.scheme.time(stretch.bottom):.4g}. "
                "A profit, gain or cost overflows, or a drift explodes. Rescale it, or bound the states."
            )
        self._flush()
        if stretch.target is not None:
            stretch.target[self._place] = values
        return self._initial

    def _flush(self) -> None:
        dates = slice(self._index, self._index + len(self._waiting))
        for array, parts in zip(self._stretch.cube, zip(*reversed(self._waiting), strict=True), strict=False):
            array[(dates, *self._place)] = np.stack(parts)
        self._waiting = []
