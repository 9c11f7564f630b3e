"""The nearest node to each point: by bisection in one dimension, a k-d tree in a few, or SIMD scans."""

from typing import Any

import numpy as np

from dswitch.numerics.simd import (
    LANES,
    fma,
    if_greater,
    inline,
    kernel,
    lane,
    load,
    load_first,
    lowest_lane,
    minimum,
    peek,
    plain,
    splat,
    store,
)

_WIDE = 2 * LANES  # singles in a vector
# The k-d tree visits about 2^d leaves for a point. Each visit costs as much as scanning this many nodes.
_NODES_PER_LEAF_VISIT = 400
_FEW_COORDINATES = 96  # of all the nodes: with no more, preparing a search costs more than it saves
_FAR_AWAY = 1e150  # a coordinate of the nodes that pad the last group; its square is still finite
_BISECTED_TOGETHER = 256  # points
_SINGLE_ROUNDING = 1.2e-7  # the relative error of one operation in single precision
_DEEPEST_TREE = 64


class Nearest:
    """A search among fixed nodes (node, axis). Of two equally near nodes it may return either."""

    def __init__(self, nodes: np.ndarray, strategy: str | None = None) -> None:
        self.strategy = strategy or _fastest_strategy(*nodes.shape)
        prepare = {"sorted": _sort, "tree": _build_tree, "blocked": _pack, "direct": _as_they_are}
        self._data = prepare[self.strategy](nodes)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The node's index for each of the points (axis, point)."""
        found = np.zeros(points.shape[1], np.int64)
        search = {"sorted": _bisect, "tree": _descend, "blocked": _scan, "direct": _try_each}[self.strategy]
        search(*(plain(part, part.dtype) for part in self._data), plain(points), found)
        return found


def _fastest_strategy(n: int, d: int) -> str:
    if d == 1:
        return "sorted"
    if n * d <= _FEW_COORDINATES:
        return "direct"
    return "tree" if n > _NODES_PER_LEAF_VISIT * 2**d else "blocked"


def _as_they_are(nodes: np.ndarray) -> tuple[np.ndarray, ...]:
    return (np.array(nodes, dtype=float, order="C"),)


@kernel
def _try_each(nodes: np.ndarray, points: np.ndarray, found: np.ndarray) -> None:
    """Every node in turn, for a vector of points at a time."""
    d, n = points.shape
    for p in range(0, n, LANES):
        least, best = splat(np.inf), splat(0.0)
        for c in range(len(nodes)):
            square = splat(0.0)
            for a in range(d):
                step = load_first(points, a * n + p, n - p) - splat(nodes[c, a])
                square = fma(step, step, square)
            least, best = minimum(square, least), if_greater(least, square, splat(float(c)), best)
        for i in range(min(LANES, n - p)):
            found[p + i] = int(lane(best, i))


def _sort(nodes: np.ndarray) -> tuple[np.ndarray, ...]:
    """For `_bisect`: the midpoints between sorted nodes, padded to a power of two, and the nodes' order."""
    n, order = len(nodes), np.argsort(nodes[:, 0], kind="stable")
    edges = np.full(1 << max(n - 1, 0).bit_length(), np.inf)
    edges[: n - 1] = (nodes[order[1:], 0] + nodes[order[:-1], 0]) / 2
    return edges, order


def _pack(nodes: np.ndarray) -> tuple[np.ndarray, ...]:
    """For `_scan`: the nodes in single precision, their frame, and the nodes in double precision.

    The frame is the centre and the inverse radius that map the nodes into the unit ball. In single
    precision, a node c of that ball is stored as -c and |c|²/2.
    """
    n, d = nodes.shape
    centre = nodes.mean(axis=0)
    radius = np.sqrt(((nodes - centre) ** 2).sum(axis=1).max()) or 1.0
    padded = np.full((-(-n // LANES) * LANES, d), _FAR_AWAY)
    padded[:n] = nodes
    scores, unit = np.zeros((len(padded), d + 1), np.float32), (centre - nodes) / radius
    scores[:n, :d], scores[:n, d], scores[n:, d] = unit, (unit**2).sum(axis=1) / 2, np.inf
    groups = np.ascontiguousarray(padded.reshape(-1, LANES, d).transpose(0, 2, 1))
    tiles = scores.reshape(-1, 4, d + 1).transpose(0, 2, 1).ravel()
    return tiles, np.append(centre, 1 / radius), groups


@kernel
def _bisect(edges: np.ndarray, order: np.ndarray, points: np.ndarray, found: np.ndarray) -> None:
    """Binary search, one halving for a batch of points at a time, so that no load waits for the last.

    The comparison is used as a number, since a branch on it would be mispredicted half of the time.
    """
    for first in range(0, len(found), _BISECTED_TOGETHER):
        at, x = found[first : first + _BISECTED_TOGETHER], points[0, first : first + _BISECTED_TOGETHER]
        half = len(edges) >> 1
        while half:
            for p in range(len(at)):
                at[p] += half * (x[p] > edges[np.uint64(at[p] + half - 1)])
            half >>= 1
        for p in range(len(at)):
            at[p] = order[at[p]]


@kernel
def _scan(
    scores: np.ndarray, frame: np.ndarray, groups: np.ndarray, points: np.ndarray, found: np.ndarray
) -> None:
    """Find each point's best group of eight nodes by |c|²/2 - c·x in single precision, for sixteen points
    at a time, and then its node in double. If another group is within rounding, all are searched again."""
    d, n = points.shape
    held, verdict = np.zeros((d, _WIDE), np.float32), np.empty((4, _WIDE), np.float32)
    for first in range(0, n, _WIDE):
        count, norm = min(_WIDE, n - first), splat(np.float32(0))
        for a in range(d):
            for i in range(count):
                held[a, i] = (points[a, first + i] - frame[a]) * frame[d]
        # With a constant, the compiler unrolls the loop over axes. That pays while they are few.
        if d == 2:
            winner, best, second = _best_group(scores, held, 2, len(groups))
        elif d == 3:
            winner, best, second = _best_group(scores, held, 3, len(groups))
        elif d == 4:
            winner, best, second = _best_group(scores, held, 4, len(groups))
        elif d == 5:
            winner, best, second = _best_group(scores, held, 5, len(groups))
        else:
            winner, best, second = _best_group(scores, held, d, len(groups))
        for a in range(d):
            norm = fma(load(held, a * _WIDE), load(held, a * _WIDE), norm)
        store(verdict, 0, winner)
        store(verdict, _WIDE, best)
        store(verdict, 2 * _WIDE, second)
        store(verdict, 3 * _WIDE, norm)
        for i in range(count):
            lead, squared_norm = verdict[2, i] - verdict[1, i], verdict[3, i]
            sure = lead > _SINGLE_ROUNDING * (d + 3) * (1 + squared_norm)
            low, least = int(verdict[0, i]) if sure else 0, np.inf
            for g in range(low, low + 1 if sure else len(groups)):
                squares = splat(0.0)
                for a in range(d):
                    gaps = load(groups, (g * d + a) * LANES) - splat(points[a, first + i])
                    squares = fma(gaps, gaps, squares)
                c = lowest_lane(squares)
                if sure or lane(squares, c) < least:
                    least, found[first + i] = 0.0 if sure else lane(squares, c), g * LANES + c


@inline
def _best_group(scores: np.ndarray, held: np.ndarray, d: int, groups: int) -> Any:
    """For sixteen points: the best group, its score, and the next best group's score.

    `scores` is (tile, axis and 1, four nodes), and two tiles make a group.
    """
    best = second = splat(np.float32(np.inf))
    winner, label, one = splat(np.float32(0)), np.float32(0), np.float32(1)
    for g in range(groups):
        score = splat(np.float32(np.inf))
        for half in range(2):
            at = (2 * g + half) * 4 * (d + 1)
            s0, s1 = splat(peek(scores, at + 4 * d)), splat(peek(scores, at + 4 * d + 1))
            s2, s3 = splat(peek(scores, at + 4 * d + 2)), splat(peek(scores, at + 4 * d + 3))
            for a in range(d):
                x, c = load(held, a * _WIDE), at + 4 * a
                s0, s1 = fma(splat(peek(scores, c)), x, s0), fma(splat(peek(scores, c + 1)), x, s1)
                s2, s3 = fma(splat(peek(scores, c + 2)), x, s2), fma(splat(peek(scores, c + 3)), x, s3)
            score = minimum(score, minimum(minimum(s0, s1), minimum(s2, s3)))
        second = minimum(second, if_greater(score, best, score, best))
        winner, best, label = if_greater(best, score, splat(label), winner), minimum(best, score), label + one
    return winner, best, second


def _build_tree(nodes: np.ndarray) -> tuple[np.ndarray, ...]:
    """For `_descend`: a complete binary tree of median cuts, in heap order, with up to eight nodes a leaf.

    Returns each branch's axis and cut, and each leaf's nodes: their indices, and their coordinates.
    """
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
    """Search the k-d tree depth first, and skip each branch that is further away than the best node."""
    d = len(points)
    waiting, distance = np.empty(_DEEPEST_TREE, np.int64), np.empty(_DEEPEST_TREE)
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
            i = lowest_lane(squares)
            if lane(squares, i) < best:
                best, found[p] = lane(squares, i), members[leaf, i]
