import os
import signal

import psutil
import pytest
from deploy.support import have_ended, recipe, until

from dswitch.cluster.launch import connect
from dswitch.errors import RunError


def test_workers_are_ranks_and_a_killed_one_is_replaced():
    with connect(cluster=recipe("mpi")) as client:
        assert sorted(client.run(os.getenv, "OMPI_COMM_WORLD_RANK").values()) == ["0", "1"]
        before = set(client.nthreads())
        os.kill(client.submit(os.getpid).result(), signal.SIGKILL)
        until(lambda: set(client.nthreads()) - before, "a new worker")
        assert len(client.nthreads()) == 2
        launcher = [process.pid for process in psutil.Process().children() if process.name() == "mpirun"]
    assert len(launcher) == 1 and have_ended(launcher)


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
