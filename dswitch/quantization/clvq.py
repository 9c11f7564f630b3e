"""Competitive learning (CLVQ) and Lloyd's method, as steps on one shard of points and merges of them.

Both move nodes so as to lower the distortion, the mean squared distance from a point to its nearest node.
A node's cell is the set of points that are nearest to it. Nodes are arrays (node, axis), and points are
arrays (axis, point).
"""

from typing import NamedTuple

import numpy as np

from dswitch.numerics.simd import kernel, plain
from dswitch.quantization.nearest import Nearest

_CANDIDATES_PER_NODE, _LEAST_CANDIDATES = 16, 1024  # points among which the first nodes are chosen
_BATCH_PER_NODE, _LEAST_BATCH = 4, 512  # points whose nearest nodes are found together
_NO_DISTANCE = 1e-20  # a mean squared distance at which every point already is a node


class Tally(NamedTuple):
    """Sums over the points of each cell. The tallies of different shards can be added."""

    counts: np.ndarray
    sums: np.ndarray  # (node, axis)
    errors: np.ndarray  # squared distances to the node

    def centroids(self, nodes: np.ndarray) -> np.ndarray:
        """Lloyd's step: move each node to the mean of its cell's points.

        The node of an empty cell is wasted, so it goes beside the node whose cell has the largest error.
        """
        moved = np.where(self.counts[:, None] > 0, self.sums / np.maximum(self.counts, 1)[:, None], nodes)
        empty, worst = np.flatnonzero(self.counts == 0), np.argsort(-self.errors, kind="stable")
        for lost, crowded in zip(empty, worst[self.errors[worst] > 0], strict=False):
            towards = nodes[lost] - moved[crowded]
            radius = np.sqrt(self.errors[crowded] / self.counts[crowded])
            moved[lost] = moved[crowded] + towards * radius / 2 / (np.sqrt((towards**2).sum()) or 1)
        return moved


def add_tallies(*shards: Tally) -> Tally:
    return Tally(*(np.sum(parts, axis=0) for parts in zip(*shards, strict=True)))


def seed_nodes(points: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Up to n distinct points (k-means++), spread more widely than the law, as optimal nodes are."""
    pool = np.ascontiguousarray(points[:, : max(_CANDIDATES_PER_NODE * n, _LEAST_CANDIDATES)])
    return np.ascontiguousarray(pool[:, _spread_out(pool, rng.random(n))].T)


def tally(nodes: np.ndarray, points: np.ndarray) -> Tally:
    """Assign each point to its nearest node, and sum over each cell."""
    cells = Tally(np.zeros(len(nodes)), np.zeros(nodes.shape), np.zeros(len(nodes)))
    _tally(np.array(nodes, order="C"), plain(points), Nearest(nodes)(points), *cells)
    return cells


def compete(nodes: np.ndarray, points: np.ndarray, first: float = 0.2, last: float = 0.02) -> np.ndarray:
    """CLVQ: each point pulls its nearest node towards it, by a share that falls from `first` to `last`.

    Winners are found for a batch at a time, a few points for each node, so that the search vectorises.
    """
    nodes, n = np.array(nodes, order="C"), points.shape[1]
    batch = max(_BATCH_PER_NODE * len(nodes), _LEAST_BATCH)
    for start in range(0, n, batch):
        part = np.array(points[:, start : start + batch], order="C")
        _pull(nodes, part, Nearest(nodes)(part), first * (last / first) ** (start / n))
    return nodes


def merge_nodes(*shards: np.ndarray) -> np.ndarray:
    """Shards that learnt from the same start keep their nodes in the same order, so they average."""
    return np.mean(shards, axis=0)


@kernel
def _spread_out(points: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """k-means++: the indices of up to one point for each uniform draw.

    Each is chosen with a probability in proportion to its squared distance from those before it.
    """
    d, n = points.shape
    chosen, gaps, squares = np.zeros(len(draws), np.int64), np.full(n, np.inf), np.empty(n)
    for c in range(1, len(draws)):
        squares[:] = 0.0
        for a in range(d):
            centre = points[a, chosen[c - 1]]
            for p in range(n):
                squares[p] += (points[a, p] - centre) ** 2
        gaps = np.minimum(gaps, squares)
        running = np.cumsum(gaps)
        if running[-1] <= _NO_DISTANCE * n:
            return chosen[:c]
        chosen[c] = min(np.searchsorted(running, draws[c] * running[-1], side="right"), n - 1)
    return chosen


@kernel
def _tally(
    nodes: np.ndarray,
    points: np.ndarray,
    cell: np.ndarray,
    counts: np.ndarray,
    sums: np.ndarray,
    errors: np.ndarray,
) -> None:
    for p, c in enumerate(cell):
        counts[c] += 1
        for a in range(len(points)):
            sums[c, a] += points[a, p]
            errors[c] += (points[a, p] - nodes[c, a]) ** 2


@kernel
def _pull(nodes: np.ndarray, points: np.ndarray, winners: np.ndarray, share: float) -> None:
    """For each point in turn: node += share * (point - node), for the node that is nearest to it."""
    for p, c in enumerate(winners):
        for a in range(len(points)):
            nodes[c, a] += share * (points[a, p] - nodes[c, a])
