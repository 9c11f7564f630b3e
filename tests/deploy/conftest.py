"""Tests of the recipes in deploy/. Run them with `.ci/with-services pytest tests/deploy`."""

import logging
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import dask.config
import pytest
from deploy.support import METHODS, Gate, dswitch, executable, until

HERE = Path(__file__).parent


def pytest_collection_modifyitems(items):
    """These start many processes, which a busy machine may take minutes to do."""
    for item in items:
        if item.path.is_relative_to(HERE):
            item.add_marker(pytest.mark.timeout(600))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"CI must run this test, but it was skipped: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def services(tmp_path, monkeypatch):
    # Never submit to a real queue, or write to a real bucket, that this machine happens to have.
    if not os.environ.get("DSWITCH_TEST_SERVICES"):
        pytest.skip("needs .ci/with-services")
    monkeypatch.chdir(tmp_path)
    # A shell starts background jobs with SIGINT ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def no_default_scheduler():
    """Dask's clients do not always take themselves out of its configuration when they end."""
    with dask.config.set(scheduler=None):
        yield


@pytest.fixture(scope="session")
def on_threads(tmp_path_factory):
    """The store and the JSON of a solve with no cluster, by method."""
    solved = {}

    def solve(method):
        if method not in solved:
            store = tmp_path_factory.mktemp("threads") / f"{method}.zarr"
            solved[method] = store, dswitch("solve", "paper", "-o", store, *METHODS[method], "--json")
        return solved[method]

    return solve


@pytest.fixture
def gate(tmp_path_factory):
    return Gate(tmp_path_factory.mktemp("gate"))


@pytest.fixture
def log(caplog):
    """What dswitch logs, in `log.text`."""
    caplog.set_level(logging.INFO, "dswitch")
    return caplog


@pytest.fixture
def mocks(tmp_path, monkeypatch):
    """A folder at the front of the PATH."""
    folder = tmp_path / "mocks"
    folder.mkdir()
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    return folder


@pytest.fixture
def local():
    """Needs nothing."""


@pytest.fixture
def mpi():
    """Needs only the settings that .ci/with-services exports."""


@pytest.fixture
def slurm():
    yield
    until(lambda: not subprocess.check_output(["squeue", "--noheader"]), "the queue to empty")


@pytest.fixture
def pbs(mocks):
    """A qsub that keeps the job script and runs it here. The job's id is its process id.

    If the variable ON_NODE holds a command, the job is run through it.
    """
    executable(
        mocks / "qsub",
        f"""#!/bin/bash
        cp "$1" "{mocks}/job-$$.sh"
        PBS_O_WORKDIR=$PWD setsid $ON_NODE bash "{mocks}/job-$$.sh" >"{mocks}/job-$$.log" 2>&1 </dev/null &
        echo "$!.server"
        """,
    )
    executable(mocks / "qdel", '#!/bin/bash\nkill -- "-$1"\n')
    executable(
        mocks / "qstat",
        """#!/bin/bash
        echo "Job id   Name     User  Time Use S Queue"
        for job; do
            if ps -o stat= -p "$job" | grep -qv Z; then
                echo "$job.server dswitch  someone 00:00:01 R workq"
            else
                echo "qstat: Unknown Job Id $job.server" >&2
                status=153
            fi
        done
        exit "${status:-0}"
        """,
    )
    return mocks


@pytest.fixture
def kubernetes(mocks):
    executable(mocks / "kubectl", f'#!/bin/sh\nexec "{sys.executable}" "{HERE}/kubectl.py" "{mocks}" "$@"\n')
    return mocks


@pytest.fixture
def gateway(tmp_path, monkeypatch):
    """A real Dask Gateway, which starts its clusters as processes on this machine."""
    import dask_gateway  # noqa: F401 (its defaults must load before they are overridden)

    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        public, private = first.getsockname()[1], second.getsockname()[1]
    config = tmp_path / "gateway_config.py"
    config.write_text(
        f"""
from dask_gateway_server.options import Integer, Options
c.DaskGateway.address = "127.0.0.1:{private}"
c.Proxy.address = "127.0.0.1:{public}"
c.DaskGateway.backend_class = "dask_gateway_server.backends.local.UnsafeLocalBackend"
c.Backend.cluster_options = Options(Integer("worker_threads", default=1, min=1, max=2))
c.ClusterConfig.scheduler_cmd = ["{sys.executable}", "-m", "distributed.cli.dask_scheduler"]
c.ClusterConfig.worker_cmd = ["{sys.executable}", "-m", "distributed.cli.dask_worker"]
c.LocalBackend.clusters_directory = "{tmp_path}"
"""
    )
    address = f"http://127.0.0.1:{public}"
    monkeypatch.setenv("DASK_GATEWAY__ADDRESS", address)
    log = tmp_path / "gateway.log"
    with log.open("w") as stream:
        command = [sys.executable, "-m", "dask_gateway_server", "--config", config]
        server = subprocess.Popen(command, stdout=stream, stderr=stream)
    try:
        until(lambda: _answers(f"{address}/api/health"), "the gateway to start")
        with dask.config.set({"gateway.address": address}):
            yield address
    finally:
        server.terminate()
        server.wait(60)


def _answers(url):
    from urllib.request import urlopen

    try:
        with urlopen(url, timeout=5):
            return True
    except OSError:
        return False
