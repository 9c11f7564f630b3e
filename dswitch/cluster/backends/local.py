"""Worker processes on this machine, on loopback."""

import logging
from contextlib import ExitStack

import dask.config
from distributed import Client, LocalCluster

from dswitch.cluster import no_http
from dswitch.cluster.spec import ClusterSpec
from dswitch.cluster.waiting import Deadline, wait_for_workers


def start(spec: ClusterSpec, cleanup: ExitStack) -> Client:
    spec.check_options({"memory": str})
    deadline = Deadline(spec.wait)
    with dask.config.set({"distributed.scheduler.no-workers-timeout": spec.wait}):
        # The nannies stay in this process, and a worker exits when its pipe to its nanny closes.
        # So no worker outlives the client, even after kill -9.
        cluster = LocalCluster(
            n_workers=spec.workers,
            threads_per_worker=1,
            processes=True,
            memory_limit=spec.memory() or "auto",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": no_http.ADDRESS, "preload": [no_http.PRELOAD]},
            preload=[no_http.PRELOAD],
            silence_logs=logging.CRITICAL,
            death_timeout=spec.wait,
        )
    cleanup.enter_context(cluster)
    client = cleanup.enter_context(Client(cluster))
    wait_for_workers(client, spec.workers, deadline, "The machine may be overloaded.")
    return client
