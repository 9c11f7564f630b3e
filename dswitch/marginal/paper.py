"""Section 4.2 of the paper: grids, then transition counts from paths, then induction on the plain tree."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dswitch.marginal.counts import Counts, add_counts
from dswitch.marginal.grids import Trainer
from dswitch.marginal.samples import checked
from dswitch.marginal.tree import Tree
from dswitch.paths.rule import settle
from dswitch.paths.walker import Walker, stream
from dswitch.process.dynamics import Points
from dswitch.process.earnings import profit_rate
from dswitch.runtime.graph import Graph
from dswitch.runtime.run import Run, read_checkpoint
from dswitch.store.schema import WORK, Field
from dswitch.switching import Modes, terminal_gains

SHARD = 2**16
NODE_CHUNK = 1024


@dataclass
class PlainTree:
    """`length` dates go to a checkpoint. With a `source`, its counts are taken and nothing is simulated."""

    trainer: Trainer
    modes: Modes
    tree: Tree
    paths: int
    length: int
    source: Tree | None

    @property
    def walker(self) -> Walker:
        return self.trainer.samples.walker

    def solve(self, run: Run) -> list[float]:
        dates = self.walker.dates
        for first, last, graph in self._stretches(run, "grids", dates + 1):
            job, trainer = graph.data(self), graph.data(self.trainer)
            if self.source:
                run.executor.compute(graph, [graph.add(_copy_grids, job, first, last)])
            else:
                grids = [self.trainer.add(graph, trainer, k) for k in range(first, last)]
                run.executor.compute(graph, [graph.add(_write_grids, job, first, *grids)])
        for first, last, graph in self._stretches(run, "counts", dates):
            job = graph.data(self)
            if self.source:
                counts = graph.add(_stored_counts, job, first, last)
            else:
                ends = [
                    run.workspace.array(self.positions(k)) if 0 < k < dates else None for k in (first, last)
                ]
                cells, shards = graph.add(_cells, job, first, last), range(-(-self.paths // SHARD))
                counts = graph.reduce(
                    _add, [graph.add(_count, job, first, cells, *ends, shard) for shard in shards]
                )
            run.executor.compute(graph, [graph.add(_write_counts, job, first, counts)])
            run.checkpoint("counts", last)
            run.workspace.drop(self.positions(first).name)
        for first, last, graph in self._stretches(run, "induction", dates + 1):
            run.executor.compute(graph, [self._induction(graph, dates + 1 - last, dates + 1 - first)])
        return list(run.executor.call(_initial_value, self))

    def positions(self, k: int) -> Field:
        d = len(self.tree.dynamics.origin)
        return Field(f"{WORK}/paths-{k}", ("axis", "path"), (d, self.paths), (d, SHARD))

    def _stretches(self, run: Run, stage: str, total: int) -> Iterator[tuple[int, int, Graph]]:
        for first in range(run.position(stage) or 0, total, self.length):
            run.bar.show(stage, first, total)
            yield first, (last := min(first + self.length, total)), Graph()
            run.checkpoint(stage, last)

    def _induction(self, graph: Graph, bottom: int, top: int) -> Any:
        job = graph.data(self)
        stretch = graph.add(_load, job, bottom, top)
        later = graph.add(_stored_values, job, top) if top <= self.walker.dates else None
        done: list[Any] = []
        for k in range(top - 1, bottom - 1, -1):
            date, firsts = graph.add(_pick, stretch, k - bottom), range(0, self.trainer.sizes[k], NODE_CHUNK)
            later = graph.add(_join, *(graph.add(_step, job, k, date, later, first) for first in firsts))
            done.insert(0, later)
        return graph.add(_write_values, job, bottom, *done)


def _write_grids(job: PlainTree, first: int, *grids: Any) -> None:
    job.tree.write_grids(first, *grids)


def _copy_grids(job: PlainTree, first: int, last: int) -> None:
    assert job.source is not None
    job.tree.write_grids(first, *job.source.grids(first, last))


def _stored_counts(job: PlainTree, first: int, last: int) -> list[Counts]:
    assert job.source is not None
    return job.source.counts(first, last)


def _cells(job: PlainTree, first: int, last: int) -> list[Any]:
    return job.tree.cells(first, last + 1)


def _count(
    job: PlainTree, first: int, cells: list[Any], source: Any, target: Any, shard: int
) -> list[Counts]:
    """Take one shard of paths through a stretch of dates."""
    walker, own = job.walker, slice(shard * SHARD, min((shard + 1) * SHARD, job.paths))
    y = (
        walker.start(own.stop - own.start)
        if source is None
        else read_checkpoint(source, np.s_[:, own]).copy()
    )
    origin, counts = cells[0].nearest(cells[0].place(y)), []
    for k, later in enumerate(cells[1:], first):
        y = walker.move(k, y, walker.noise(stream(job.trainer.samples.seed, "count", k, shard), y.shape[1]))
        cell = later.nearest(place := later.place(checked(y, walker)))
        squares = float(((place - later.centres.T.take(cell, axis=1)) ** 2).sum())
        counts.append(Counts.of(origin, cell, len(later.centres), squares))
        origin = cell
    if target is not None:
        target[:, own] = y
    return counts


def _add(*shards: list[Counts]) -> list[Counts]:
    return [add_counts(*date) for date in zip(*shards, strict=True)]


def _write_counts(job: PlainTree, first: int, counts: list[Counts]) -> None:
    job.tree.write_counts(first, counts)


def _load(job: PlainTree, first: int, last: int) -> list[tuple[Any, ...]]:
    """For each date: its nodes, its counts, and the cells of the next date."""
    end = min(last, job.walker.dates)
    steps = (
        zip(job.tree.counts(first, end), job.tree.cells(first + 1, end + 1), strict=True)
        if end > first
        else ()
    )
    return [(nodes, *step) for nodes, step in zip(job.tree.nodes(first, last), [*steps, ()], strict=False)]


def _pick(stretch: list[Any], i: int) -> Any:
    return stretch[i]


def _stored_values(job: PlainTree, k: int) -> tuple[np.ndarray, ...]:
    continuation = job.tree.models(k, k + 1)[0].coefficients[:, 0].T
    return _switch(job, k, Points(job.tree.dynamics, job.tree.nodes(k, k + 1)[0]), continuation)


def _step(job: PlainTree, k: int, date: tuple[Any, ...], later: Any, first: int) -> tuple[np.ndarray, ...]:
    """The value, policy and continuation (mode, node) of one chunk of nodes."""
    walker, y = job.walker, date[0][:, first : first + NODE_CHUNK]
    points, n = Points(walker.dynamics, y), y.shape[1]
    if later is None or not n:
        return _switch(job, k, points, terminal_gains(job.modes, points))
    counts, cells = date[1:]
    own = slice(*np.searchsorted(counts.keys, np.array([first, first + n]) * counts.width))
    rows, paths = counts.keys[own] // counts.width - first, counts.paths[own]
    totals, visits = later[0][:, counts.keys[own] % counts.width] * paths, np.bincount(rows, paths, n)
    expected = np.array([np.bincount(rows, total, n) for total in totals]) / np.maximum(visits, 1)
    # No path came to an empty cell, so its value counts for nothing before. It goes to the nearest node.
    expected[:, visits == 0] = later[0][:, cells.nearest(cells.place(y[:, visits == 0]))]
    for m, regime in enumerate(job.modes.regime):
        expected[m] = walker.discount_over(k) * expected[m] + walker.step_length(k) * profit_rate(
            points, regime, walker.time(k), walker.step_length(k)
        )
    return _switch(job, k, points, expected)


def _switch(job: PlainTree, k: int, points: Points, continuation: np.ndarray) -> tuple[np.ndarray, ...]:
    if k * (job.tree.dynamics.problem.decisions or 0) % job.walker.dates:
        stay = np.broadcast_to(job.modes.regime[:, None], continuation.shape).astype(np.int16)
        return continuation, stay, continuation
    decision = settle(job.modes, continuation, points, job.walker.time(k))
    return decision.value, decision.policy, decision.continuation


def _join(*chunks: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
    return tuple(np.concatenate(parts, axis=1) for parts in zip(*chunks, strict=True))


def _write_values(job: PlainTree, first: int, *dates: tuple[np.ndarray, ...]) -> None:
    job.tree.write_values(first, [(value, policy, ahead.T[:, None]) for value, policy, ahead in dates])


def _initial_value(job: PlainTree) -> list[float]:
    return job.tree.arrays["value"][0][:, 0].tolist()
