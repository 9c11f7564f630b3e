"""What each MPI rank runs: dask-mpi's worker, with a fair share of its job's memory.

Usage: python -m dswitch.cluster.backends.mpi_rank SCHEDULER WORKER_CLASS WORKER_OPTIONS_AS_JSON
"""

import json
import sys

from dswitch.runtime.memory import machine_memory


def main(scheduler: str, worker_class: str, worker_options: str) -> None:
    from dask_mpi import cli
    from mpi4py import MPI

    options = json.loads(worker_options)
    if options["memory_limit"] is None:
        # Dask would divide by the cores that it may use, so a rank that is bound to one would take it all.
        ranks_on_node = MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED).Get_size()
        options["memory_limit"] = int(machine_memory() / ranks_on_node)
    cli.main(
        [scheduler, "--no-scheduler", "--worker-class", worker_class, "--worker-options", json.dumps(options)]
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
