"""The grid of one date: a space for its cells, and nodes that are trained there on shards of points."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from dswitch.marginal.counts import Counts
from dswitch.marginal.features import Features
from dswitch.numerics.linear import affine
from dswitch.numerics.sampling import stream
from dswitch.paths.samples import BATCH, NormalLaw, Samples
from dswitch.process.points import Points
from dswitch.quantization import clvq
from dswitch.quantization.gaussian import optimal
from dswitch.quantization.nearest import Nearest
from dswitch.runtime.graph import Graph
from dswitch.store.reading import fetch
from dswitch.store.workspace import Array

CELL_AXES = 4  # the most, when cells are cut along features
_FEW_NODES = 64
_SHARD = 2**15  # points that one task trains on


def share_nodes(total: int, dates: int, d: int) -> list[int]:
    """The paper's N_k: one node at the start, and the rest in proportion to t_k^(d / (2d + 2))."""
    shares = np.arange(1, dates + 1) ** (d / (2 * d + 2))
    return [1, *np.ceil(total * shares / shares.sum() - 1e-9).astype(int).tolist()]


@dataclass(frozen=True)
class Cells:
    """Voronoi cells in the space to which `projection` (axis, feature and 1) maps the features."""

    projection: np.ndarray
    centres: np.ndarray  # (node, axis)

    def project(self, features: np.ndarray) -> np.ndarray:
        """From features (feature, point) to the space of the cells (axis, point)."""
        return affine(self.projection[:, :-1], features, self.projection[:, -1])

    @cached_property
    def nearest(self) -> Nearest:
        return Nearest(self.centres)

    def count(self, origin: np.ndarray, projected: np.ndarray, cell: np.ndarray) -> Counts:
        """The transitions of paths from the cells `origin` of the date before, to these points and cells."""
        squares = float(((projected - self.centres.T.take(cell, axis=1)) ** 2).sum())
        return Counts.of(origin, cell, len(self.centres), squares)


@dataclass(frozen=True)
class Grid(Cells):
    """Cells, with a point of the state space in each."""

    nodes: np.ndarray  # (state, node), in the stepping coordinates
    scaling: np.ndarray  # each feature's mean, and the inverse of its deviation or 0


class Training(NamedTuple):
    """How much work goes into a grid."""

    lloyd_steps: int
    points_per_node: int
    least_points: int


@dataclass
class Trainer:
    """Makes grids of `sizes` nodes by date, with cells in `axes` dimensions.

    With `stored` (date, node, state), those nodes are taken instead of training any.
    """

    samples: Samples
    features: Features
    sizes: list[int]
    axes: int
    training: Training
    stored: Array | None = None

    def add(self, graph: Graph, shared: TaskRef, k: int) -> TaskRef:
        """Add the tasks that give date k's grid; `shared` stands for this trainer."""
        shards = range(math.ceil(self._points(k) / _SHARD))
        if len(shards) == 1 or self._ready(k):
            return graph.add(_train, shared, k)
        cells = graph.add(_seed, shared, k)
        cells = graph.add(_merge, cells, *(graph.add(_compete, shared, k, cells, shard) for shard in shards))
        for _ in range(self.training.lloyd_steps):
            total = graph.reduce(
                clvq.add_tallies, [graph.add(_tally, shared, k, cells, shard) for shard in shards]
            )
            cells = graph.add(_lloyd, cells, total)
        return graph.add(_finish, shared, k, cells)

    def _points(self, k: int) -> int:
        return max(self.training.points_per_node * self.sizes[k], self.training.least_points)

    def _ready(self, k: int) -> bool:
        """Whether the nodes are known: stored, or the optimal normal grid on a line."""
        return self.stored is not None or self._law_on_a_line(k) is not None

    def _law_on_a_line(self, k: int) -> NormalLaw | None:
        law = self.samples.normal_law(k)
        return law if law is not None and law.factor.shape[1] <= 1 else None

    def _draw(self, k: int, shard: int) -> tuple[np.ndarray, np.ndarray]:
        """A shard's points and their features. They are made again rather than kept."""
        size = min(self._points(k), _SHARD)
        y = self.samples.draw(k, shard * _SHARD // BATCH, size, stream(self.samples.seed, "grid", k, shard))
        return y, self._features(k, y)

    def _features(self, k: int, y: np.ndarray) -> np.ndarray:
        walker = self.samples.walker
        return self.features(Points(walker.dynamics, y, record_kink_arguments=True), walker.time(k))

    def _space(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scaling, and the projection: on standardised states, or on principal axes of the features."""
        mean, spread = features.mean(axis=1), features.std(axis=1)
        scale = np.divide(1, spread, out=np.zeros(len(mean)), where=spread > 1e-10 * np.abs(mean) + 1e-150)
        leading = self.features.leading(self.samples.walker.dynamics, len(mean)) & (scale > 0)
        used = np.flatnonzero(leading if leading.any() else scale > 0)
        rotation = np.eye(len(used))
        if self.features.payoffs and len(used) > 1:
            standard = (features[used] - mean[used, None]) * scale[used, None]
            vectors = np.linalg.eigh(np.einsum("ap,bp->ab", standard, standard)).eigenvectors
            rotation = vectors[:, ::-1].T
        matrix = np.zeros((self.axes, len(mean)))
        matrix[: len(used), used] = (rotation * scale[used])[: self.axes]
        return np.array([mean, scale]), np.column_stack([matrix, -(matrix * mean).sum(axis=1)])

    def _grid(self, k: int, nodes: np.ndarray, scaling: np.ndarray, projection: np.ndarray) -> Grid:
        centres = affine(projection[:, :-1], self._features(k, nodes), projection[:, -1])
        return Grid(projection, np.ascontiguousarray(centres.T), nodes, scaling)


def _train(trainer: Trainer, k: int) -> Grid:
    """All the steps, for a grid that needs one shard."""
    y, features = trainer._draw(k, 0)
    scaling, projection = trainer._space(features)
    if trainer.stored is not None:
        nodes = fetch(trainer.stored, k)
        return trainer._grid(k, nodes[np.isfinite(nodes[:, 0])].T.copy(), scaling, projection)
    if (law := trainer._law_on_a_line(k)) is not None:
        mean, factor = law
        normal = optimal(trainer.sizes[k], factor.shape[1]).nodes
        return trainer._grid(k, affine(factor, normal.T, mean), scaling, projection)
    projected = affine(projection[:, :-1], features, projection[:, -1])
    centres = clvq.seed_nodes(projected, trainer.sizes[k], stream(trainer.samples.seed, "nodes", k))
    centres = clvq.compete(centres, projected)
    for _ in range(trainer.training.lloyd_steps):
        centres = clvq.tally(centres, projected).centroids(centres)
    return trainer._grid(k, _nodes(trainer, centres, projected, y, scaling), scaling, projection)


def _nodes(
    trainer: Trainer, centres: np.ndarray, projected: np.ndarray, y: np.ndarray, scaling: np.ndarray
) -> np.ndarray:
    """The states of the centres. Features cannot be inverted, so there each takes the nearest sample."""
    if trainer.features.payoffs:
        search = "direct" if len(centres) <= _FEW_NODES else "blocked"  # too few to repay building a tree
        return y[:, np.unique(Nearest(projected.T, search)(centres.T))]
    nodes, used = np.repeat(y[:, :1], len(centres), axis=1), np.flatnonzero(scaling[1])
    nodes[used] = scaling[0, used, None] + centres.T[: len(used)] / scaling[1, used, None]
    dynamics = trainer.samples.walker.dynamics
    return np.clip(nodes, dynamics.low[:, None], dynamics.high[:, None])


def _seed(trainer: Trainer, k: int) -> Cells:
    features = trainer._draw(k, 0)[1]
    space = Cells(trainer._space(features)[1], np.empty(0))
    rng = stream(trainer.samples.seed, "nodes", k)
    return Cells(space.projection, clvq.seed_nodes(space.project(features), trainer.sizes[k], rng))


def _compete(trainer: Trainer, k: int, cells: Cells, shard: int) -> np.ndarray:
    return clvq.compete(cells.centres, cells.project(trainer._draw(k, shard)[1]))


def _merge(cells: Cells, *shards: np.ndarray) -> Cells:
    return Cells(cells.projection, clvq.merge_nodes(*shards))


def _tally(trainer: Trainer, k: int, cells: Cells, shard: int) -> clvq.Tally:
    return clvq.tally(cells.centres, cells.project(trainer._draw(k, shard)[1]))


def _lloyd(cells: Cells, total: clvq.Tally) -> Cells:
    return Cells(cells.projection, total.centroids(cells.centres))


def _finish(trainer: Trainer, k: int, cells: Cells) -> Grid:
    y, features = trainer._draw(k, 0)
    scaling = trainer._space(features)[0]
    nodes = _nodes(trainer, cells.centres, cells.project(features), y, scaling)
    return trainer._grid(k, nodes, scaling, cells.projection)
