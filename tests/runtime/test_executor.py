"""Graphs on a cluster that loses its workers, or its scheduler."""

import os
import signal
import threading
import time

import dask.config
import pytest
from distributed import Client, LocalCluster

from dswitch.cluster.launch import connect
from dswitch.errors import InputError, RunError, SolverWarning
from dswitch.runtime import watch
from dswitch.runtime.executor import Executor
from dswitch.runtime.graph import Graph


@pytest.fixture
def cluster(monkeypatch):
    """One worker in this process, and a watch in a hurry."""
    monkeypatch.setattr(watch, "INTERVAL", 0.02)
    monkeypatch.setattr(watch, "PATIENCE", 0.2)
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
        LocalCluster(n_workers=1, processes=False, protocol="tcp://", host="127.0.0.1", **quiet) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield cluster, client


def when(condition, action):
    def wait():
        while not condition():
            time.sleep(0.01)
        action()

    threading.Thread(target=wait, daemon=True).start()


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.timeout(90)
@pytest.mark.slow
def test_a_new_worker_takes_the_tasks_placed_on_the_last_one_that_died(tmp_path):
    def die_once(value):
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return value + 1

    graph = Graph()
    task = graph.add(die_once, graph.data(1), place=0.5)
    # With this setting, a cluster left to Dask's own ways would not wait for the restart.
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "10ms"}), connect(workers=1) as client:
        before = set(client.nthreads())
        assert Executor(client).compute(graph, [task]) == [2]
        assert before.isdisjoint(client.nthreads())


@pytest.mark.timeout(60)
def test_a_run_says_that_it_has_no_workers_and_goes_on_when_one_joins(cluster):
    cluster, client = cluster
    cluster.scale(0)
    while client.nthreads():
        time.sleep(0.01)
    with pytest.warns(SolverWarning, match="has had no workers") as seen:
        when(lambda: len(seen), lambda: cluster.scale(1))
        assert Executor(client).call(abs, -3) == 3


@pytest.mark.timeout(60)
def test_a_run_says_that_its_workers_are_paused(cluster):
    def pause_at(fraction, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = fraction

    cluster, client = cluster
    client.run(pause_at, 1e-9)
    while cluster.scheduler.running:
        time.sleep(0.01)
    with pytest.warns(SolverWarning, match="paused .* lack of memory") as seen:
        when(lambda: len(seen), lambda: client.run(pause_at, 1e9))
        assert Executor(client).call(abs, -3) == 3


@pytest.mark.timeout(60)
def test_a_lost_scheduler_is_not_blamed_on_the_store(cluster):
    cluster, client = cluster
    executor = Executor(client)
    when(lambda: cluster.scheduler.tasks, lambda: cluster.sync(cluster.scheduler.close))
    with pytest.raises(RunError, match="cluster went away"):
        executor.call(time.sleep, 1)
    for late in (lambda: executor.call(abs, -3), lambda: executor.on_every_worker(os.getpid)):
        with pytest.raises(RunError, match="cluster went away"):
            late()


def test_a_worker_with_another_version_is_refused_at_the_start_and_later(two_workers):
    def set_version(version):
        import dswitch.version

        old, dswitch.version.__version__ = dswitch.version.__version__, version
        return old

    started = Executor(two_workers)
    right, _ = two_workers.run(set_version, "0.0.1").values()
    try:
        with pytest.raises(InputError, match=r"dswitch is 0\.0\.1 there"):
            Executor(two_workers)
        with pytest.raises(RunError, match=r"A worker has dswitch 0\.0\.1.* tcp://127.* on "):
            started.call(abs, -3)
    finally:
        two_workers.run(set_version, right)


def test_a_few_tasks_that_share_a_large_value_go_to_all_the_workers(two_workers):
    executor = Executor(two_workers)
    for _ in range(5):
        assert len(set(executor.map(lambda shared, item: os.getpid(), bytes(2**22), range(2)))) == 2
