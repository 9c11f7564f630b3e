import os
import signal

import psutil
import pytest
from deploy.support import have_ended, recipe, until

from dswitch.cluster.launch import connect
from dswitch.errors import RunError, SolverWarning
from dswitch.runtime.memory import machine_memory


def test_workers_are_ranks_and_a_killed_one_is_replaced():
    with connect(cluster=recipe("mpi")) as client:
        assert sorted(client.run(os.getenv, "OMPI_COMM_WORLD_RANK").values()) == ["0", "1"]
        before = set(client.nthreads())
        os.kill(client.submit(os.getpid).result(), signal.SIGKILL)
        until(lambda: set(client.nthreads()) - before, "a new worker")
        assert len(client.nthreads()) == 2
        launcher = [process.pid for process in psutil.Process().children() if process.name() == "mpirun"]
    assert len(launcher) == 1 and have_ended(launcher)


@pytest.mark.filterwarnings("ignore:A rank has 2 threads")  # on a machine with one core
def test_ranks_with_threads_and_no_nanny():
    file = recipe("mpi", ("threads = 1", "threads = 2"), ("# nanny", "nanny"))
    with connect(cluster=file) as client:
        assert list(client.nthreads().values()) == [2, 2]
        assert set(client.run(lambda: psutil.Process().parent().name()).values()) == {"mpirun"}
        assert all(cores == os.sched_getaffinity(0) for cores in client.run(os.sched_getaffinity, 0).values())


def test_bound_ranks_share_the_jobs_memory():
    limited = (
        '["bash", "-c", "ulimit -S -m 4000000; exec taskset -c $0 mpirun --bind-to none \\"$@\\"", "%d"]'
    )
    edits = ('["mpirun"] ', limited % min(os.sched_getaffinity(0))), ('memory = "2GB"', "")
    file = recipe("mpi", ("threads = 1", "threads = 2"), *edits)
    with pytest.warns(SolverWarning, match="may use only 1 of"), connect(cluster=file) as client:
        limits = [worker["memory_limit"] for worker in client.scheduler_info()["workers"].values()]
    assert limits == [min(4_000_000 * 1024, machine_memory()) // 2] * 2


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ('["mpirun", "--no-such-flag"]', r"(?s)mpirun ended with status.*no-such-flag"),
        ('["no-such-mpirun"]', "Cannot run no-such-mpirun"),
    ],
)
def test_a_launcher_that_fails_is_reported(command, message):
    file = recipe("mpi", ('command = ["mpirun"]', f"command = {command}"))
    with pytest.raises(RunError, match=message), connect(cluster=file):
        pass
