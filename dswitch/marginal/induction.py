"""The tuned scheme's induction: at each date, shards of paths fit the continuation value in each cell.

A path starts from the law of its date and takes one step both ways, with opposite noise. Dates go in
stretches, each one graph that ends in a checkpoint.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dswitch.marginal import regression
from dswitch.marginal.counts import Counts, add_counts
from dswitch.marginal.grids import Grid, Trainer
from dswitch.marginal.samples import BATCH
from dswitch.marginal.tree import Model, Tree
from dswitch.numerics.simd import plain
from dswitch.paths.rule import settle
from dswitch.paths.walker import shard_sizes, stream
from dswitch.process.dynamics import Points
from dswitch.runtime.graph import Graph
from dswitch.runtime.run import Run
from dswitch.switching import Modes, terminal_gains

NODE_CHUNK = 256


@dataclass
class _Job:
    trainer: Trainer
    modes: Modes
    tree: Tree


class _Sums(NamedTuple):
    products: np.ndarray
    counts: Counts


def induct(
    trainer: Trainer, modes: Modes, tree: Tree, shards: list[int], length: int, run: Run, stage: str
) -> None:
    """Fill the tree, `length` dates to a checkpoint."""
    dates = trainer.samples.walker.dates
    top = run.position(stage)
    top = dates + 1 if top is None else top
    while top:
        run.bar.show(stage, dates + 1 - top, dates + 1)
        bottom, graph = max(top - length, 0), Graph()
        job, shared = graph.data(_Job(trainer, modes, tree)), graph.data(trainer)
        later = graph.add(_stored, job, top) if top <= dates else None
        done: list[Any] = []
        for k in range(top - 1, bottom - 1, -1):
            grid, counts = trainer.add(graph, shared, k), None
            if later is None:
                later = graph.add(_last, job, grid)
            else:
                parts = [
                    graph.add(_shard, job, k, grid, later, shard, paths, place=(shard + 0.5) / len(shards))
                    for shard, paths in enumerate(shards)
                ]
                sums, firsts = graph.reduce(_add, parts), range(0, trainer.sizes[k], NODE_CHUNK)
                later = graph.add(
                    _join, grid, *(graph.add(_solve, job, grid, sums, first) for first in firsts)
                )
                counts = graph.add(_counts, sums)
            done[:0] = [grid, later, counts]
        run.executor.compute(graph, [graph.add(_write, job, bottom, *done)])
        run.checkpoint(stage, top := bottom)


def _stored(job: _Job, k: int) -> Model:
    return job.tree.models(k, k + 1)[0]


def _last(job: _Job, grid: Grid) -> Model:
    """Nothing is fitted at the horizon, where the gains are known."""
    shape = (len(grid.centres), regression.regressors(grid.scaling.shape[1]), len(job.modes))
    return Model(grid.projection, grid.centres, np.zeros(shape))


def _values(job: _Job, k: int, model: Model, points: Points) -> tuple[Any, np.ndarray, np.ndarray]:
    """The decision on points at date k, their places and their cells."""
    walker = job.trainer.samples.walker
    features = job.trainer.features(points, walker.time(k))
    cell = model.nearest(place := model.place(features))
    continuation = terminal_gains(job.modes, points) if k == walker.dates else model(features, place, cell)
    return settle(job.modes, continuation, points, walker.time(k)), place, cell


def _shard(job: _Job, k: int, grid: Grid, later: Model, shard: int, paths: int) -> _Sums:
    samples, modes = job.trainer.samples, job.modes
    walker, rng = samples.walker, stream(samples.seed, "fit", k, shard)
    products, counts = (
        regression.empty_sums(len(grid.centres), grid.scaling.shape[1], len(modes)),
        list[Counts](),
    )
    batches = shard_sizes(paths, BATCH)
    for batch, size in enumerate(batches, shard * len(batches)):
        points = Points(walker.dynamics, samples.draw(k, batch, size, rng), kinks=True)
        z = walker.noise(rng, size)
        after, earned = walker.advance(k, points, np.concatenate([z, -z], axis=2), kinks=True)
        decision, arrival, target = _values(job, k + 1, later, after)
        gains = walker.discount_over(k) / 2 * (decision.value[:, :size] + decision.value[:, size:])
        gains += ((earned[:, 0] + earned[:, 1]) / 2)[modes.regime]
        features = job.trainer.features(points, walker.time(k))
        cell = grid.nearest(place := grid.place(features))
        regression.accumulate(products, cell, features, place, grid.scaling, gains)
        squares = float(((arrival[:, :size] - later.centres.T.take(target[:size], axis=1)) ** 2).sum())
        counts = [add_counts(*counts, Counts.of(cell, target[:size], len(later.centres), squares))]
    return _Sums(products, counts[0])


def _add(*shards: _Sums) -> _Sums:
    return _Sums(
        np.sum([shard.products for shard in shards], axis=0), add_counts(*(s.counts for s in shards))
    )


def _counts(sums: _Sums) -> Counts:
    return sums.counts


def _solve(job: _Job, grid: Grid, sums: _Sums, first: int) -> np.ndarray:
    nodes = len(grid.centres)  # fewer than planned, where the law has fewer points
    products, scaling = plain(sums.products), np.array(grid.scaling)
    return regression.solve(
        products, scaling, len(job.modes), min(first, nodes), min(first + NODE_CHUNK, nodes)
    )


def _join(grid: Grid, *chunks: np.ndarray) -> Model:
    return Model(grid.projection, grid.centres, np.concatenate(chunks))


def _write(job: _Job, first: int, *dates: Any) -> None:
    grids, models, counts = dates[0::3], dates[1::3], dates[2::3]
    values = []
    for k, (grid, model) in enumerate(zip(grids, models, strict=True), first):
        decision = _values(job, k, model, Points(job.tree.dynamics, grid.nodes, kinks=True))[0]
        values.append((decision.value, decision.policy, model.coefficients))
    job.tree.write_grids(first, *grids)
    job.tree.write_counts(first, [date for date in counts if date is not None])
    job.tree.write_values(first, values)
