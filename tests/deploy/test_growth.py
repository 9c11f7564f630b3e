"""Adaptive clusters, which must grow although a run cuts its work for the workers that are there."""

import pytest
from deploy.support import recipe, until
from distributed import Client, LocalCluster
from helpers import assert_same_bits

from dswitch import Markovian
from dswitch.cluster.launch import connect


def assert_grows(client, gate, workers):
    gate.method = Markovian(steps=12, points=24, checkpoint=2)  # one task at a time, so none ever waits
    with gate.held_solve(client, "store") as solving:
        until(lambda: len(client.nthreads()) >= workers, "the cluster to grow", 120)
    assert_same_bits(solving.result(), gate.undisturbed())


def test_dasks_own_adaptive_cluster(gate):
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, host="127.0.0.1", **quiet) as cluster,
        Client(cluster.scheduler_address, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=8)
        assert_grows(client, gate, 2)


@pytest.mark.parametrize("kind", ["local", "slurm", "kubernetes", "gateway"])
def test_a_range_of_workers_in_a_cluster_file(kind, gate, request):
    request.getfixturevalue(kind)
    with connect(cluster=recipe(kind, ("workers = 2", "workers = [0, 2]"))) as client:
        assert len(client.nthreads()) == 1
        assert_grows(client, gate, 2)
