"""Workers as MPI ranks, through dask-mpi."""

import json
import logging
import sys
from contextlib import ExitStack

from distributed import Client

from dswitch.cluster import no_http
from dswitch.cluster.backends import hub
from dswitch.cluster.backends.child import Child
from dswitch.cluster.spec import ClusterSpec
from dswitch.cluster.waiting import Deadline, wait_for_workers

_CONNECT_SECONDS = 60  # after which a rank that has not reached the scheduler exits


def start(spec: ClusterSpec, cleanup: ExitStack) -> Client:
    spec.check_options({"command": list, "memory": str, **hub.OPTIONS})
    launcher = spec.options.get("command", ["mpirun"])
    if not launcher:
        raise spec.error('options.command must name a launcher, such as ["mpirun"].')
    memory = spec.memory() or "auto"

    deadline = Deadline(spec.wait)
    scheduler = hub.start_hub(spec, spec.options, cleanup)
    worker = {
        "nthreads": 1,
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
    rank = [sys.executable, "-m", "dask_mpi.cli", scheduler.address, "--no-scheduler"]
    ranks = Child([*launcher, "-n", str(spec.workers), *rank, "--worker-options", json.dumps(worker)])
    cleanup.callback(ranks.stop)
    advice = f"Check that the ranks can reach {scheduler.address}; options.interface chooses the network."
    wait_for_workers(scheduler.client, spec.workers, deadline, advice, ranks.check)
    return scheduler.client
