"""The tuned tree's backward induction. It builds on section 4.2 of the paper (marginal quantization).

With N dates, the gains g, the profit f over an interval, its discount D, and the switching costs c:

    C_i(N, x) = g_i(x)
    v_i(k, x) = max over j of [ C_j(k, x) - c_ij(x) ]
    C_i(k, x) = E[ f_i + D v_i(k + 1, X_(k+1)) | X_k = x ]

The paper takes C to be constant in each cell of a date's grid. Here it is fitted in each cell by least
squares, on paths that start from the law of date k and take one step both ways, with opposite noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from dswitch.control.choice import Decision
from dswitch.control.control import Control
from dswitch.marginal import regression
from dswitch.marginal.counts import Counts, add_counts
from dswitch.marginal.grids import Grid, Trainer
from dswitch.marginal.tree import Model
from dswitch.numerics.sampling import shard_sizes, stream
from dswitch.numerics.simd import plain
from dswitch.paths.look_ahead import look_ahead
from dswitch.paths.samples import BATCH, Samples
from dswitch.process.points import Points

# A grid, a model or sums; or, when the steps are tasks, a reference to one.
T = TypeVar("T")


class Steps(Protocol[T]):
    """What the induction is made of. `runner.py` makes each step into Dask tasks that call `Fitter`."""

    def grid(self, k: int) -> T:
        """The cells of date k."""

    def at_horizon(self, grid: T) -> T:
        """The model for date N, where the gains are known and nothing is fitted."""

    def sums(self, k: int, grid: T, later: T) -> T:
        """For each cell, the least-squares sums of f + D v(k + 1) on paths, given the model for
        date k + 1."""

    def fit(self, k: int, grid: T, sums: T) -> T:
        """The model of C at date k."""


@dataclass(frozen=True)
class Fitted(Generic[T]):
    """What the induction finds at one date."""

    grid: T
    model: T
    sums: T | None  # None at the horizon


def backward_induction(steps: Steps[T], dates: range, later: T | None) -> Iterator[Fitted[T]]:
    """Go back through the dates, from the model for the date after them, or from None if that is
    the horizon."""
    for k in dates:
        grid = steps.grid(k)
        sums = None if later is None else steps.sums(k, grid, later)
        later = steps.at_horizon(grid) if sums is None else steps.fit(k, grid, sums)
        yield Fitted(grid, later, sums)


class Sums(NamedTuple):
    """What a shard of paths adds to one date's fit, and to its transition counts."""

    products: np.ndarray  # as `regression.accumulate` keeps them
    counts: Counts


def add_sums(left: Sums, right: Sums) -> Sums:
    return Sums(left.products + right.products, add_counts(left.counts, right.counts))


def batch_of(samples: Samples, shard: int) -> int:
    """The most paths of a shard that are handled at once.

    A batch runs Python for as long whatever its size, and only one thread can do so at a time. So the large
    shards of a tree that is meant for many threads take larger batches.
    """
    return min(BATCH * -(-shard // BATCH), samples.most_at_once)


class Located(NamedTuple):
    """Points on a date's grid."""

    decision: Decision
    projected: np.ndarray  # (axis, point), in the space of the cells
    cell: np.ndarray


class Fitter(NamedTuple):
    """The arithmetic of the steps, each on one shard of paths or one range of cells."""

    trainer: Trainer
    control: Control

    def at_horizon(self, grid: Grid) -> Model:
        shape = (len(grid.centres), regression.regressors(grid.scaling.shape[1]), len(self.control.modes))
        return Model(grid.projection, grid.centres, np.zeros(shape))

    def sums(self, k: int, grid: Grid, later: Model, shard: int, paths: int) -> Sums:
        samples, modes, walker = self.trainer.samples, self.control.modes, self.trainer.samples.walker
        rng, most = stream(samples.seed, "fit", k, shard), batch_of(samples, paths)
        batches = shard_sizes(paths, most)
        products = regression.empty_sums(len(grid.centres), grid.scaling.shape[1], len(modes))
        counts = []
        for batch, size in enumerate(batches, shard * len(batches)):
            points, arrival, weights = samples.transitions(k, batch * most // BATCH, size, rng)
            ahead = self.locate(k + 1, later, arrival.points)
            targets = look_ahead(modes, arrival, ahead.decision, walker.discount_over(k), weights)
            features = self.trainer.features(points, walker.time(k))
            projected = grid.project(features)
            cell = grid.nearest(projected)
            regression.accumulate(products, cell, features, projected, grid.scaling, targets)
            # Transitions are counted on each path's first sample.
            counts.append(later.count(np.resize(cell, size), ahead.projected[:, :size], ahead.cell[:size]))
        return Sums(products, add_counts(*counts))

    def coefficients(self, grid: Grid, sums: Sums, cells: range) -> np.ndarray:
        """The fit (cell, regressor, mode) in some of the cells."""
        nodes = len(grid.centres)  # fewer than planned, where the law has fewer points
        first, last = min(cells.start, nodes), min(cells.stop, nodes)
        centres, scaling, modes = plain(grid.centres), np.array(grid.scaling), len(self.control.modes)
        return regression.solve(plain(sums.products), centres, scaling, modes, first, last)

    def locate(self, k: int, model: Model, points: Points) -> Located:
        """The points' cells at date k, and the decision on them."""
        walker = self.trainer.samples.walker
        features = self.trainer.features(points, walker.time(k))
        projected = model.project(features)
        cell = model.nearest(projected)
        is_last = k == walker.dates
        continuation = self.control.terminal_gains(points) if is_last else model(features, projected, cell)
        return Located(self.control.decide(continuation, points, walker.time(k)), projected, cell)
