"""The nearest node to each point: by bisection in one dimension, a k-d tree in a few, or blocked SIMD."""

from typing import Any

import numpy as np

from dswitch.simd import LANES, fma, if_greater, inline, kernel, lane, load, splat

_TILE = 4  # nodes scored together


class Nearest:
    """A search among fixed nodes (node, axis). Of two equally near nodes it may return either."""

    def __init__(self, nodes: np.ndarray, strategy: str | None = None) -> None:
        n, d = nodes.shape
        # The tree visits about 2^d leaves, each several times dearer than in the blocked scan.
        self.strategy = strategy or ("sorted" if d == 1 else "tree" if n > 400 * 2**d else "blocked")
        if self.strategy == "sorted":
            order = np.argsort(nodes[:, 0], kind="stable")
            edges = np.full(1 << max(n - 1, 0).bit_length(), np.inf)
            edges[: n - 1] = (nodes[order[1:], 0] + nodes[order[:-1], 0]) / 2
            self._data: tuple[np.ndarray, ...] = (edges, order)
        elif self.strategy == "tree":
            self._data = _plant(nodes)
        else:
            centre = nodes.mean(axis=0)
            scores = np.zeros((-(-n // _TILE) * _TILE, d + 1))
            scores[:n, :d], scores[:n, d], scores[n:, d] = (
                centre - nodes,
                ((nodes - centre) ** 2).sum(axis=1) / 2,
                np.inf,
            )
            self._data = (scores, centre)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The node's index for each of the points (axis, point)."""
        found = np.zeros(points.shape[1], np.int64)
        search = {"sorted": _bisect, "tree": _descend, "blocked": _scan}[self.strategy]
        search(
            *(np.require(part, requirements="CW") for part in self._data),
            np.require(points, float, "CW"),
            found,
        )
        return found


@kernel
def _bisect(edges: np.ndarray, order: np.ndarray, points: np.ndarray, found: np.ndarray) -> None:
    # One halving for a batch of points at a time: no branches, and no load waits for the last.
    for first in range(0, len(found), 256):
        at, x = found[first : first + 256], points[0, first : first + 256]
        half = len(edges) >> 1
        while half:
            for p in range(len(at)):
                at[p] += half * (x[p] > edges[np.uint64(at[p] + half - 1)])
            half >>= 1
        for p in range(len(at)):
            at[p] = order[at[p]]


@kernel
def _scan(scores: np.ndarray, centre: np.ndarray, points: np.ndarray, found: np.ndarray) -> None:
    """Minimise |c|²/2 - c·x, for two vectors of points and four nodes at a time."""
    d, n = points.shape
    held = np.zeros((d, 2 * LANES))
    for p in range(0, n, 2 * LANES):
        count = min(2 * LANES, n - p)
        for a in range(d):
            for i in range(count):
                held[a, i] = points[a, p + i] - centre[a]
        best_a = best_b = splat(np.inf)
        node_a = node_b = splat(0.0)
        for c in range(0, len(scores), _TILE):
            s0, s1, s2, s3 = scores[c], scores[c + 1], scores[c + 2], scores[c + 3]
            a0, a1, a2, a3 = splat(s0[d]), splat(s1[d]), splat(s2[d]), splat(s3[d])
            b0, b1, b2, b3 = a0, a1, a2, a3
            for a in range(d):
                u, v = load(held, 2 * a * LANES), load(held, (2 * a + 1) * LANES)
                w0, w1, w2, w3 = splat(s0[a]), splat(s1[a]), splat(s2[a]), splat(s3[a])
                a0, a1, a2, a3 = fma(w0, u, a0), fma(w1, u, a1), fma(w2, u, a2), fma(w3, u, a3)
                b0, b1, b2, b3 = fma(w0, v, b0), fma(w1, v, b1), fma(w2, v, b2), fma(w3, v, b3)
            i0, i1, i2, i3 = splat(float(c)), splat(c + 1.0), splat(c + 2.0), splat(c + 3.0)
            best_a, node_a = _lower(
                (best_a, node_a), _lower(_lower((a0, i0), (a1, i1)), _lower((a2, i2), (a3, i3)))
            )
            best_b, node_b = _lower(
                (best_b, node_b), _lower(_lower((b0, i0), (b1, i1)), _lower((b2, i2), (b3, i3)))
            )
        for i in range(count):
            found[p + i] = int(lane(node_a, i) if i < LANES else lane(node_b, i - LANES))


@inline
def _lower(first: Any, second: Any) -> Any:
    """Of two (score, node) pairs, the one with the lower score in each lane."""
    return if_greater(first[0], second[0], second[0], first[0]), if_greater(
        first[0], second[0], second[1], first[1]
    )


def _plant(nodes: np.ndarray) -> tuple[np.ndarray, ...]:
    """A complete binary tree of median cuts, in heap order, over leaves of at most one vector."""
    groups, axes, cuts = [np.arange(len(nodes))], [0], [0.0]
    while len(groups[-1]) > LANES:
        halves = []
        for group in groups:
            axes.append(int(np.ptp(nodes[group], axis=0).argmax()))
            group = group[np.argsort(nodes[group, axes[-1]], kind="stable")]
            cuts.append(nodes[group[len(group) // 2], axes[-1]])
            halves += [group[: len(group) // 2], group[len(group) // 2 :]]
        groups = halves
    members = np.array([np.resize(group, LANES) for group in groups])
    return (
        np.array(axes),
        np.array(cuts),
        members,
        np.ascontiguousarray(nodes[members].transpose(0, 2, 1), float),
    )


@kernel
def _descend(
    axes: np.ndarray,
    cuts: np.ndarray,
    members: np.ndarray,
    leaves: np.ndarray,
    points: np.ndarray,
    found: np.ndarray,
) -> None:
    d = len(points)
    waiting, distance = np.empty(64, np.int64), np.empty(64)
    for p in range(len(found)):
        best, depth = np.inf, 1
        waiting[0], distance[0] = 1, 0.0
        while depth:
            depth -= 1
            if distance[depth] >= best:
                continue
            branch, least = waiting[depth], distance[depth]
            while branch < len(axes):
                gap = points[axes[branch], p] - cuts[branch]
                branch = 2 * branch + (gap >= 0)
                waiting[depth], distance[depth] = branch ^ 1, max(least, gap * gap)
                depth += 1
            leaf, squares = branch - len(axes), splat(0.0)
            for a in range(d):
                gaps = load(leaves, (leaf * d + a) * LANES) - splat(points[a, p])
                squares = fma(gaps, gaps, squares)
            for i in range(LANES):
                if lane(squares, i) < best:
                    best, found[p] = lane(squares, i), members[leaf, i]
