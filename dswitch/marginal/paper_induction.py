"""The backward induction on the plain quantization tree: section 4.2 of the paper, to the letter.

With nodes x_l at date k, the estimated chance π_ll' of going to node x'_l' at date k + 1, and a step h:

    C_i(k, x_l) = h f_i(x_l) + e^(-rh) Σ_l' π_ll' v_i(k + 1, x'_l')
    v_i(k, x_l) = max over j of [ C_j(k, x_l) - c_ij(x_l) ]

At the horizon, C is the terminal gain. Between the problem's `decisions`, v is C.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from dswitch.control.control import Control
from dswitch.marginal.counts import Counts
from dswitch.marginal.grids import Cells
from dswitch.marginal.tree import NodeValues
from dswitch.paths.walker import Walker
from dswitch.process.points import Points

T = TypeVar("T")  # a date's values; or, when the steps are tasks, a reference to them


def backward_induction(
    bellman_step: Callable[[int, T | None], T], dates: range, later: T | None
) -> Iterator[T]:
    """Go back through the dates, from the values of the date after them, or from None if that is
    the horizon."""
    for k in dates:
        later = bellman_step(k, later)
        yield later


class Branching(NamedTuple):
    """The tree at one date. At the horizon it has only nodes."""

    nodes: np.ndarray  # (axis, node)
    counts: Counts | None
    next_cells: Cells | None


class Bellman(NamedTuple):
    walker: Walker
    control: Control

    def step(self, k: int, date: Branching, later: NodeValues | None, nodes: range) -> NodeValues:
        """The values of some of date k's nodes."""
        points = Points(self.walker.dynamics, date.nodes[:, nodes.start : nodes.stop])
        if later is None or not points.shape[0]:
            return self.switch(k, points, self.control.terminal_gains(points))
        walker, h = self.walker, self.walker.step_length(k)
        continuation = _expectation(date, later.value, points, nodes.start)
        for m, regime in enumerate(self.control.modes.regime):
            profit = h * walker.dynamics.earnings.rate(points, regime, walker.time(k), h)
            continuation[m] = walker.discount_over(k) * continuation[m] + profit
        return self.switch(k, points, continuation)

    def switch(self, k: int, points: Points, continuation: np.ndarray) -> NodeValues:
        decisions = self.control.problem.decisions
        if decisions and k * decisions % self.walker.dates:
            stay = np.broadcast_to(self.control.modes.regime[:, None], continuation.shape).astype(np.int16)
            return NodeValues(continuation, stay, continuation.T[:, None])
        decision = self.control.decide(continuation, points, self.walker.time(k))
        return NodeValues(decision.value, decision.policy, decision.continuation.T[:, None])


def _expectation(date: Branching, later: np.ndarray, points: Points, first: int) -> np.ndarray:
    """Σ π v (mode, node), for the nodes `points`, which start at the index `first`."""
    counts, cells, n = date.counts, date.next_cells, points.shape[0]
    assert counts is not None and cells is not None
    own = slice(*np.searchsorted(counts.keys, np.array([first, first + n]) * counts.width))
    rows, paths = counts.keys[own] // counts.width - first, counts.paths[own]
    totals, visits = later[:, counts.keys[own] % counts.width] * paths, np.bincount(rows, paths, n)
    expected = np.array([np.bincount(rows, total, n) for total in totals]) / np.maximum(visits, 1)
    # No path came to an empty cell, so its value counts for nothing before. It goes to the nearest node.
    unvisited = np.asarray(points.y)[:, visits == 0]
    expected[:, visits == 0] = later[:, cells.nearest(cells.project(unvisited))]
    return np.asarray(expected)
