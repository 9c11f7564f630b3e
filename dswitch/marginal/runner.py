"""The tuned tree's induction as Dask tasks. Each stretch of dates is one graph."""

from functools import partial
from typing import NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from dswitch.marginal.counts import Counts
from dswitch.marginal.grids import Grid
from dswitch.marginal.induction import Fitter, Sums, add_sums, backward_induction
from dswitch.marginal.tree import Model, NodeValues, Tree
from dswitch.process.points import Points
from dswitch.runtime.executor import Executor, Resources
from dswitch.runtime.graph import Graph
from dswitch.runtime.sums import sum_shards
from dswitch.runtime.threads import share_out

NODE_CHUNK = 256  # the least cells that are worth a thread


def fill_dates(fitter: Fitter, tree: Tree, shards: list[int], dates: range, executor: Executor) -> None:
    """Fit some falling dates on shards of so many paths, and write them to the tree."""
    executor.compute(*graph_of_dates(fitter, tree, shards, dates, executor.resources))


def graph_of_dates(
    fitter: Fitter, tree: Tree | None, shards: list[int], dates: range, resources: Resources
) -> tuple[Graph, list[TaskRef]]:
    """The graph, and its last task. One with no tree serves only to be counted."""
    graph, horizon = Graph(), fitter.trainer.samples.walker.dates
    steps, shared_tree = _Tasks(graph, fitter, shards, resources), graph.data(tree)
    later = None if dates[0] == horizon else graph.add(_stored_model, shared_tree, dates[0] + 1)
    found = []
    for date in backward_induction(steps, dates, later):
        counts = None if date.sums is None else graph.add(_counts, date.sums)
        found.append(graph.add(_date, date.grid, date.model, counts))
    return graph, [graph.add(_write, steps.shared, shared_tree, dates[-1], *reversed(found))]


class _Tasks:
    """`induction.Steps`, where each step adds tasks to a graph."""

    def __init__(self, graph: Graph, fitter: Fitter, shards: list[int], resources: Resources) -> None:
        self.graph, self.trainer, self.shards, self.resources = graph, fitter.trainer, shards, resources
        self.shared, self._shared_trainer = graph.data(fitter), graph.data(fitter.trainer)

    def grid(self, k: int) -> TaskRef:
        return self.trainer.add(self.graph, self._shared_trainer, k)

    def at_horizon(self, grid: TaskRef) -> TaskRef:
        return self.graph.add(Fitter.at_horizon, self.shared, grid)

    def sums(self, k: int, grid: TaskRef, later: TaskRef) -> TaskRef:
        return sum_shards(
            self.graph, self.resources, add_sums, Fitter.sums, self.shards, self.shared, k, grid, later
        )

    def fit(self, k: int, grid: TaskRef, sums: TaskRef) -> TaskRef:
        return self.graph.add(_model, self.shared, grid, sums, self.resources.threads)


class _Date(NamedTuple):
    grid: Grid
    model: Model
    counts: Counts | None  # None at the horizon


def _date(grid: Grid, model: Model, counts: Counts | None) -> _Date:
    return _Date(grid, model, counts)


def _stored_model(tree: Tree, k: int) -> Model:
    return tree.models(k, k + 1)[0]


def _counts(sums: Sums) -> Counts:
    """So that the products need not be kept until the end of the stretch."""
    return sums.counts


def _model(fitter: Fitter, grid: Grid, sums: Sums, threads: int) -> Model:
    nodes = len(grid.centres)
    step = max(-(-nodes // threads), NODE_CHUNK)
    cells = [range(first, first + step) for first in range(0, nodes, step)]
    chunks = share_out(partial(fitter.coefficients, grid, sums), cells, threads)
    return Model(grid.projection, grid.centres, np.concatenate(chunks))


def _write(fitter: Fitter, tree: Tree, first: int, *dates: _Date) -> None:
    values = []
    for k, date in enumerate(dates, first):
        nodes = Points(tree.dynamics, date.grid.nodes, record_kink_arguments=True)
        decision = fitter.locate(k, date.model, nodes).decision
        value, policy, *move = fitter.control.saved(k, decision, np.asarray)
        values.append(NodeValues(value, policy, date.model.coefficients, *move))
    tree.write_grids(first, *(date.grid for date in dates))
    tree.write_counts(first, [date.counts for date in dates if date.counts is not None])
    tree.write_values(first, values, fitter.control)
