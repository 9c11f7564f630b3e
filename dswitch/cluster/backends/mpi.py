"""Workers as MPI ranks, through dask-mpi."""

import json
import logging
import os
import sys
import warnings
from contextlib import ExitStack

import dask.system
from distributed import Client

from dswitch.cluster import no_http
from dswitch.cluster.backends import hub
from dswitch.cluster.backends.child import Child
from dswitch.cluster.spec import ClusterSpec
from dswitch.cluster.waiting import Deadline, wait_for_workers
from dswitch.errors import SolverWarning

_CONNECT_SECONDS = 60  # after which a rank that has not reached the scheduler exits


def start(spec: ClusterSpec, cleanup: ExitStack) -> Client:
    spec.check_options({"command": list, "memory": str, "nanny": bool, **hub.OPTIONS})
    launcher = spec.options.get("command", ["mpirun"])
    if not launcher:
        raise spec.error('options.command must name a launcher, such as ["mpirun"].')
    threads = spec.threads or 1
    memory = spec.memory()

    deadline = Deadline(spec.wait)
    scheduler = hub.start_hub(spec, spec.options, cleanup)
    worker = {
        "nthreads": threads,
        "memory_limit": memory,
        "interface": spec.options.get("interface"),
        "protocol": "tls",
        "security": {
            "require_encryption": True,
            "tls_ca_file": str(scheduler.certificate),
            "tls_worker_cert": str(scheduler.certificate),
            "tls_worker_key": str(scheduler.key),
        },
        "dashboard_address": no_http.ADDRESS,
        "preload": [no_http.PRELOAD],
        "death_timeout": _CONNECT_SECONDS,
        "silence_logs": logging.WARNING,
    }
    worker_class = "distributed.Nanny" if spec.options.get("nanny", True) else "distributed.Worker"
    rank = [sys.executable, "-m", "dswitch.cluster.backends.mpi_rank", scheduler.address, worker_class]
    ranks = Child([*launcher, "-n", str(spec.workers), *rank, json.dumps(worker)], _environment(threads))
    cleanup.callback(ranks.stop)
    advice = f"Check that the ranks can reach {scheduler.address}; options.interface chooses the network."
    wait_for_workers(scheduler.client, spec.workers, deadline, advice, ranks.check)
    _warn_of_binding(scheduler.client, threads)
    return scheduler.client


def _environment(threads: int) -> dict[str, str]:
    """Launchers give a rank one core unless they are told otherwise. The user's own settings come first."""
    if threads == 1:
        return dict(os.environ)
    unbound = {"OMPI_MCA_hwloc_base_binding_policy": "none", "PRTE_MCA_hwloc_default_binding_policy": "none"}
    return {**unbound, "SRUN_CPUS_PER_TASK": str(threads), **os.environ}


def _warn_of_binding(client: Client, threads: int) -> None:
    cores = min(client.run(dask.system.cpu_count).values(), default=threads)
    if cores < threads:
        warnings.warn(
            f"A rank has {threads} threads, but may use only {cores} of its node's cores. Give it more in "
            f'options.command, as in ["mpirun", "--map-by", "slot:PE={threads}"], or lower threads.',
            SolverWarning,
            stacklevel=2,
        )
