"""Sums over shards, with one task for each worker and the same bits on any workers.

Shards are added as the leaves of one binary tree: 0 with 1, 2 with 3, then those two sums, and so on. A
worker takes a run of shards, and adds as much of that tree as lies within its run.
"""

import threading
from collections.abc import Callable
from typing import Any

from dask.task_spec import TaskRef

from dswitch.runtime.executor import Resources
from dswitch.runtime.graph import Graph
from dswitch.runtime.threads import share_out

# Workers whose sums one task adds. With fewer, less waits for one worker's link, but there are more tasks.
_FAN_IN, _FAN_IN_OF_LONG_RUNS, _LONG_RUN = 6, 2, 64
_SLACK = 1.07  # a run may be this much longer than it must, if it then leaves fewer sums to send

Subtrees = dict[tuple[int, int], Any]
"""The sums of whole subtrees, by their first shard and their width, which is a power of 2."""
Add = Callable[[Any, Any], Any]


def sum_shards(
    graph: Graph,
    resources: Resources,
    add: Add,
    function: Callable[..., Any],
    sizes: list[int],
    *arguments: object,
) -> TaskRef:
    """Add the tasks that sum function(*arguments, shard, size) over shards of these sizes."""
    count, parts = len(sizes), []
    fan = fan_in(each := runs(count, resources))
    for worker, run in enumerate(each):
        place, own = (worker + 0.5) / resources.workers, tuple(sizes[run.start : run.stop])
        job = (add, function, run, own, count, resources.threads)
        parts.append((graph.add(_sum_run, *job, *arguments, place=place), place))
    # Whoever has the total then serves many others. The last worker has the fewest shards, if it has any.
    last = 1 - 0.5 / resources.workers if len(parts) > fan else None
    while len(parts) > fan:
        groups = [parts[i : i + fan] for i in range(0, len(parts), fan)]
        # Each group's last worker adds it, so that the first worker does not add at every level.
        parts = [
            (graph.add(_join, add, count, *(task for task, _ in group), place=group[-1][1]), group[-1][1])
            for group in groups
        ]
    return graph.add(_total, add, count, *(task for task, _ in parts), place=last)


def runs(count: int, resources: Resources) -> list[range]:
    """The shards of each worker that has any."""

    def rounds(length: int) -> int:
        return -(-length // resources.threads)

    least = -(-count // resources.workers)
    aligned = (-(-least // 2**power) * 2**power for power in range(least.bit_length() + 1))
    length = max(n for n in aligned if rounds(n) <= _SLACK * rounds(least))
    return [range(first, min(first + length, count)) for first in range(0, count, length)]


def fan_in(each: list[range]) -> int:
    """How many workers' sums one task adds, where they take these runs."""
    return _FAN_IN_OF_LONG_RUNS if len(each) > _FAN_IN and len(each[0]) >= _LONG_RUN else _FAN_IN


def subtrees_in(run: range, count: int) -> int:
    """How many sums are left when a run has been added as far as it can be."""
    tree = _Tree(lambda left, right: None, count)
    for shard in run:
        tree.insert(shard, 1, None)
    return len(tree.sums)


class _Tree:
    """Adds two subtrees as soon as it has both. Several threads may insert at once."""

    def __init__(self, add: Add, count: int) -> None:
        self.sums: Subtrees = {}
        self._add, self._count, self._lock = add, count, threading.Lock()

    def insert(self, first: int, width: int, value: Any) -> None:
        while width < self._count:
            sibling = first ^ width
            if sibling < self._count:
                with self._lock:
                    if (sibling, width) not in self.sums:
                        self.sums[first, width] = value
                        return
                    other = self.sums.pop((sibling, width))
                value = self._add(value, other) if first < sibling else self._add(other, value)
            first, width = min(first, sibling), 2 * width
        self.sums[first, width] = value


def _sum_run(
    add: Add,
    function: Callable[..., Any],
    run: range,
    sizes: tuple[int, ...],
    count: int,
    threads: int,
    *arguments: object,
) -> Subtrees:
    tree = _Tree(add, count)

    def one(shard: int) -> None:
        tree.insert(shard, 1, function(*arguments, shard, sizes[shard - run.start]))

    share_out(one, run, threads)
    return tree.sums


def _join(add: Add, count: int, *parts: Subtrees) -> Subtrees:
    tree = _Tree(add, count)
    for part in parts:
        for (first, width), value in part.items():
            tree.insert(first, width, value)
    return tree.sums


def _total(add: Add, count: int, *parts: Subtrees) -> Any:
    (total,) = _join(add, count, *parts).values()
    return total
