"""Work that is shared among workers and their threads."""

import itertools
import threading

import pytest

from dswitch.runtime.executor import Executor, Resources
from dswitch.runtime.graph import Graph
from dswitch.runtime.sums import runs, sum_shards
from dswitch.runtime.threads import share_out


def bracket(left, right):
    return f"({left} {right})"


def name(shard, size):
    return f"{shard}:{size}"


def in_pairs(parts):
    while len(parts) > 1:
        parts = [bracket(*parts[i : i + 2]) if parts[i + 1 :] else parts[i] for i in range(0, len(parts), 2)]
    return parts[0]


@pytest.mark.parametrize("count", [1, 2, 7, 64, 245])
def test_shards_are_added_in_one_order_on_any_workers(count):
    sizes = list(range(100, 100 + count))
    for workers, threads in itertools.product((1, 3, 24, 300), (1, 4)):
        graph = Graph()
        total = sum_shards(graph, Resources(workers, threads, 1e9), bracket, name, sizes)
        assert Executor().compute(graph, [total]) == [in_pairs(list(map(name, range(count), sizes)))]
        assert len(graph.tasks) <= 1.25 * workers + 1


def test_long_runs_are_added_two_workers_at_a_time_in_the_same_order():
    sizes, graph = list(range(1000)), Graph()
    total = sum_shards(graph, Resources(11, 2, 1e9), bracket, name, sizes)
    assert Executor().compute(graph, [total]) == [in_pairs(list(map(name, sizes, sizes)))]
    assert max(len(task.dependencies) for task in graph.tasks.values()) == 2


@pytest.mark.parametrize("workers", [5, 24, 32, 100])
def test_no_worker_has_much_more_than_its_share(workers):
    assert max(map(len, runs(2450, Resources(workers, 1, 1e9)))) <= 1.1 * 2450 / workers


def test_every_thread_works_at_once():
    meeting = threading.Barrier(5, timeout=30)
    assert sorted(share_out(lambda _: meeting.wait(), range(5), threads=5)) == list(range(5))


def test_the_first_failure_is_raised_after_the_threads_stop():
    meeting, ended = threading.Barrier(3, timeout=30), []

    def work(item):
        meeting.wait()
        ended.append(item)
        raise ValueError(item)

    with pytest.raises(ValueError, match="0"):
        share_out(work, range(9), threads=3)
    assert sorted(ended) == [0, 1, 2]
