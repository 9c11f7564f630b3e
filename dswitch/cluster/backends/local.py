"""Worker processes on this machine, on loopback."""

import logging
from contextlib import ExitStack

import dask.config
from distributed import Client, LocalCluster

from dswitch.cluster import dashboard, growth, no_http
from dswitch.cluster.interrupts import shielded
from dswitch.cluster.spec import ClusterSpec
from dswitch.cluster.waiting import Deadline, wait_for_workers
from dswitch.runtime.memory import machine_memory

_NEVER = "1000 days"
_KEPT_FREE_BYTES = 2**26
_LARGEST_HEAP_ARRAY_BYTES = 2**25  # the most that glibc allows


def start(spec: ClusterSpec, cleanup: ExitStack) -> Client:
    spec.check_options({"memory": str})
    deadline = Deadline(spec.wait)
    settings = {
        "distributed.scheduler.no-workers-timeout": spec.wait,
        # With no dashboard, nothing reads the profiler, which would take time from the same cores.
        "distributed.worker.profile.enabled": spec.dashboard is not None,
        # Nor the pulse of each event loop, which at 50 a second takes 1.5% of a core.
        "distributed.admin.tick.interval": "1s",
        # By Dask's default, glibc hands every array back to the system, and pays to fault it in again.
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": _KEPT_FREE_BYTES,
        "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": _LARGEST_HEAP_ARRAY_BYTES,
        # Each of Zarr's threads would keep freed memory of its own: some 200 MB in all.
        "distributed.nanny.pre-spawn-environ.MALLOC_ARENA_MAX": 1,
        # A nanny restarts its worker. By default, Dask closes the nanny for good if the worker happens to
        # be down 15 s after an earlier loss.
        "distributed.deploy.lost-worker-timeout": _NEVER,
    }
    # They last as long as the cluster, since Dask reads them again at each loss and for each new worker.
    cleanup.enter_context(dask.config.set(settings))
    with shielded():
        # The nannies stay in this process, and a worker exits when its pipe to its nanny closes.
        # So no worker outlives the client, even after kill -9.
        cluster = LocalCluster(
            n_workers=spec.workers,
            threads_per_worker=spec.threads or 1,
            processes=True,
            memory_limit=spec.memory() or int(machine_memory() / (spec.most_workers or spec.workers)),
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=dashboard.scheduler_options(spec),
            preload=[no_http.PRELOAD],
            silence_logs=logging.CRITICAL,
            death_timeout=spec.wait,
        )
        cleanup.enter_context(cluster)
        client = cleanup.enter_context(Client(cluster))
    dashboard.announce_own(spec, client)
    wait_for_workers(client, spec.workers, deadline, "The machine may be overloaded.")
    growth.follow_demand(spec, client, cluster.scale, cleanup)
    return client
