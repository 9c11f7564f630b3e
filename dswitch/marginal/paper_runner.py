"""The paper's tree as Dask tasks, in three stages: its grids, its transition counts, and the induction."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from dswitch.control.control import Control
from dswitch.marginal.counts import Counts, add_counts
from dswitch.marginal.grids import Cells, Grid, Trainer
from dswitch.marginal.paper_induction import Bellman, Branching, backward_induction
from dswitch.marginal.tree import NodeValues, Tree
from dswitch.numerics.sampling import stream
from dswitch.paths.samples import checked
from dswitch.paths.walker import Walker
from dswitch.process.points import Points
from dswitch.runtime.graph import Graph
from dswitch.runtime.run import Run, Stage, read_checkpoint
from dswitch.runtime.stretches import run_in_stretches
from dswitch.store.schema import WORK, Field
from dswitch.store.workspace import Array

SHARD = 2**16  # paths that one task counts
NODE_CHUNK = 1024  # nodes that one task steps


class _Positions(NamedTuple):
    """Where the paths (axis, path) are kept at the ends of a stretch. None at time 0 and at the horizon."""

    before: Array | None
    after: Array | None


@dataclass
class PaperTree:
    """With a `source`, its grids and counts are taken, and nothing is simulated.

    Private methods are tasks.
    """

    trainer: Trainer
    control: Control
    tree: Tree
    paths: int
    source: Tree | None

    @property
    def walker(self) -> Walker:
        return self.trainer.samples.walker

    def solve(self, run: Run, length: int) -> np.ndarray:
        """The initial value of each regime. `length` dates go to a checkpoint."""
        last = self.walker.dates
        run_in_stretches(
            run,
            Stage("grids", "grids", range(last + 1)),
            lambda: length,
            lambda dates: self.make_grids(run, dates),
        )
        run_in_stretches(
            run,
            Stage("counts", "counts", range(last)),
            lambda: length,
            lambda dates: self.count_transitions(run, dates),
            starts_from=lambda dates: self.positions(dates.start).name,
        )
        run_in_stretches(
            run,
            Stage("induction", "induction", range(last, -1, -1)),
            lambda: length,
            lambda dates: self.induct(run, dates),
        )
        return np.array(run.executor.call(PaperTree._initial_values, self))

    def positions(self, k: int) -> Field:
        d = len(self.tree.dynamics.origin)
        return Field(f"{WORK}/paths-{k}", ("axis", "path"), (d, self.paths), (d, SHARD))

    def make_grids(self, run: Run, dates: range) -> None:
        graph = Graph()
        shared, trainer = graph.data(self), graph.data(self.trainer)
        if self.source:
            written = graph.add(PaperTree._copy_grids, shared, dates)
        else:
            grids = [self.trainer.add(graph, trainer, k) for k in dates]
            written = graph.add(PaperTree._write_grids, shared, dates.start, *grids)
        run.executor.compute(graph, [written])

    def count_transitions(self, run: Run, dates: range) -> None:
        graph = Graph()
        shared = graph.data(self)
        if self.source:
            counts = graph.add(PaperTree._source_counts, shared, dates)
        else:
            ends = [
                run.workspace.array(self.positions(k)) if 0 < k < self.walker.dates else None
                for k in (dates.start, dates.stop)
            ]
            cells, positions = graph.add(PaperTree._cells, shared, dates), graph.data(_Positions(*ends))
            shards = range(-(-self.paths // SHARD))
            parts = [
                graph.add(PaperTree._count, shared, dates.start, cells, positions, shard) for shard in shards
            ]
            counts = graph.reduce(_add_by_date, parts)
        run.executor.compute(graph, [graph.add(PaperTree._write_counts, shared, dates.start, counts)])

    def induct(self, run: Run, dates: range) -> None:
        graph, first = Graph(), dates[-1]
        shared, bellman = graph.data(self), graph.data(Bellman(self.walker, self.control))
        stretch = graph.add(PaperTree._load, shared, first, dates[0] + 1)

        def bellman_step(k: int, later: TaskRef | None) -> TaskRef:
            date = graph.add(_pick, stretch, k - first)
            chunks = [range(low, low + NODE_CHUNK) for low in range(0, self.trainer.sizes[k], NODE_CHUNK)]
            return graph.add(
                _join, *(graph.add(Bellman.step, bellman, k, date, later, nodes) for nodes in chunks)
            )

        is_first = dates[0] == self.walker.dates
        later = None if is_first else graph.add(PaperTree._stored_values, shared, dates[0] + 1)
        values = list(backward_induction(bellman_step, dates, later))
        run.executor.compute(graph, [graph.add(PaperTree._write_values, shared, first, *reversed(values))])

    def _write_grids(self, first: int, *grids: Grid) -> None:
        self.tree.write_grids(first, *grids)

    def _copy_grids(self, dates: range) -> None:
        assert self.source is not None
        self.tree.write_grids(dates.start, *self.source.grids(dates.start, dates.stop))

    def _source_counts(self, dates: range) -> list[Counts]:
        assert self.source is not None
        return self.source.counts(dates.start, dates.stop)

    def _cells(self, dates: range) -> list[Cells]:
        return self.tree.cells(dates.start, dates.stop + 1)

    def _count(self, first: int, cells: list[Cells], positions: _Positions, shard: int) -> list[Counts]:
        """Take one shard of paths through a stretch of dates."""
        walker, own = self.walker, slice(shard * SHARD, min((shard + 1) * SHARD, self.paths))
        size = own.stop - own.start
        y = (
            walker.start(size)
            if positions.before is None
            else read_checkpoint(positions.before, np.s_[:, own]).copy()
        )
        origin, counts = cells[0].nearest(cells[0].project(y)), []
        for k, later in enumerate(cells[1:], first):
            y = walker.move(
                k, y, walker.noise.draw(stream(self.trainer.samples.seed, "count", k, shard), size)
            )
            projected = later.project(checked(y, walker))
            target = later.nearest(projected)
            counts.append(later.count(origin, projected, target))
            origin = target
        if positions.after is not None:
            positions.after[:, own] = y
        return counts

    def _write_counts(self, first: int, counts: list[Counts]) -> None:
        self.tree.write_counts(first, counts)

    def _load(self, first: int, last: int) -> list[Branching]:
        nodes, end = self.tree.nodes(first, last), min(last, self.walker.dates)
        dates = []
        if end > first:
            dates = list(
                map(Branching, nodes, self.tree.counts(first, end), self.tree.cells(first + 1, end + 1))
            )
        return dates if end == last else [*dates, Branching(nodes[-1], None, None)]

    def _stored_values(self, k: int) -> NodeValues:
        continuation = self.tree.models(k, k + 1)[0].coefficients[:, 0].T
        points = Points(self.tree.dynamics, self.tree.nodes(k, k + 1)[0])
        return Bellman(self.walker, self.control).switch(k, points, continuation)

    def _write_values(self, first: int, *dates: NodeValues) -> None:
        self.tree.write_values(first, list(dates), self.control)

    def _initial_values(self) -> list[float]:
        return list(self.tree.arrays["value"][0][:, 0].tolist())


def _add_by_date(*shards: list[Counts]) -> list[Counts]:
    return [add_counts(*date) for date in zip(*shards, strict=True)]


def _pick(stretch: list[Branching], i: int) -> Branching:
    return stretch[i]


def _join(*chunks: NodeValues) -> NodeValues:
    values, policies, coefficients, _ = zip(*chunks, strict=True)
    return NodeValues(np.hstack(values), np.hstack(policies), np.concatenate(coefficients))
