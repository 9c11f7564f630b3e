import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress

import dask.config
import psutil
import pytest
from distributed import LocalCluster

from dswitch.cluster.launch import connect
from dswitch.errors import InputError, RunError, SolverWarning

CLIENT = """
import os, signal, sys, time
from dswitch.cluster.launch import connect
# A shell starts background jobs with SIGINT ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    with connect(workers=1) as client:
        print(client.submit(os.getpid).result(), flush=True)
        client.submit(time.sleep, 60).result()
except KeyboardInterrupt:
    sys.exit(130)
"""


def listening(pids):
    sockets = (socket for pid in pids for socket in psutil.Process(pid).net_connections())
    return {f"tcp://{s.laddr.ip}:{s.laddr.port}" for s in sockets if s.status == psutil.CONN_LISTEN}


def ends_soon(pid):
    with suppress(psutil.NoSuchProcess):
        for _ in range(100):
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
            time.sleep(0.05)
        return False
    return True


@pytest.fixture
def short_timeout():
    with dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        yield


@pytest.fixture(scope="module")
def running():
    with LocalCluster(
        n_workers=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        yield cluster.scheduler_address


def test_no_cluster_is_no_client_and_no_import_of_distributed():
    script = """
import sys
from dswitch.cluster.launch import connect
with connect() as client:
    print(client, "distributed" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["None", "False"]


def test_local_workers_are_quiet_private_and_stopped_after_an_error(tmp_path, capfd):
    file = tmp_path / "local.toml"
    file.write_text('kind = "local"\nworkers = 2\n[options]\nmemory = "1GB"\n')
    before = listening([os.getpid()])
    with pytest.raises(ZeroDivisionError), connect(cluster=str(file)) as client:
        workers = client.scheduler_info()["workers"]
        assert [(w["nthreads"], w["memory_limit"]) for w in workers.values()] == [(1, 10**9)] * 2
        pids = set(client.run(os.getpid).values())
        assert len(pids - {os.getpid()}) == 2
        addresses = {client.scheduler.address, *workers, *(worker["nanny"] for worker in workers.values())}
        assert listening({*pids, os.getpid()}) - before == addresses
        assert all(address.startswith("tcp://127.0.0.1:") for address in addresses)
        client.submit(divmod, 1, 0).result()
    assert all(map(ends_soon, pids))
    assert capfd.readouterr() == ("", "")


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize("ending", ["kill -9", "Ctrl-C"])
@pytest.mark.slow
def test_a_busy_worker_ends_with_its_client(ending):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", CLIENT], start_new_session=True, **pipes) as client:
        worker = int(client.stdout.readline())
        time.sleep(0.2)
        if ending == "kill -9":
            client.kill()
        else:
            os.killpg(client.pid, signal.SIGINT)
            assert (client.wait(20), client.stderr.read()) == (130, "")
        assert ends_soon(worker)


def test_a_scheduler_is_found_by_address_or_file_and_left_running(running, tmp_path):
    file = tmp_path / "scheduler.json"
    file.write_text(json.dumps({"address": running}))
    for scheduler in (running, running.removeprefix("tcp://"), str(file)):
        with pytest.raises(KeyboardInterrupt), connect(scheduler=scheduler) as client:
            assert client.submit(abs, -3).result(timeout=10) == 3
            raise KeyboardInterrupt
        assert client.status == "closed"


def test_waiting_settles_for_some_workers(running):
    from dswitch.cluster.waiting import Deadline, wait_for_workers

    with connect(scheduler=running) as client, pytest.warns(SolverWarning, match="Only 1 of 3 workers"):
        wait_for_workers(client, 3, Deadline(0.1), "")


@pytest.mark.parametrize("silent", [False, True], ids=["refuses", "silent"])
def test_an_unreachable_scheduler_is_given_up_on(silent, short_timeout):
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        if silent:
            server.listen()
        address = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        with pytest.raises(RunError, match=f"{address} within 0.3 s"), connect(scheduler=address):
            pass


def test_bad_scheduler_files(tmp_path, short_timeout):
    file = tmp_path / "scheduler.json"
    with pytest.raises(RunError, match="did not appear"), connect(scheduler=str(file)):
        pass
    for text in ("{}", "not JSON"):
        file.write_text(text)
        with pytest.raises(InputError, match="not a scheduler file"), connect(scheduler=str(file)):
            pass


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"workers": 0}, "at least 1"),
        ({"workers": 2, "cluster": "a.toml"}, "--workers and --cluster"),
        ({"workers": 2, "tls_ca": __file__}, "go with --scheduler"),
        ({"scheduler": "127.0.0.1"}, "neither an address"),
        ({"scheduler": "http://127.0.0.1:1"}, "neither an address"),
        ({"scheduler": "tcp://me:secret@127.0.0.1:1"}, "no user name or password"),
        ({"scheduler": "tls://127.0.0.1:1"}, "needs --tls-ca"),
        ({"scheduler": "tcp://127.0.0.1:1", "tls_ca": __file__}, "is not encrypted"),
        ({"scheduler": "tls://127.0.0.1:1", "tls_key": "absent.pem"}, "no file absent.pem"),
        ({"scheduler": "tls://127.0.0.1:1", "tls_key": "-----BEGIN KEY"}, "not its contents"),
        ({"scheduler": "tls://127.0.0.1:1", "tls_ca": __file__, "tls_cert": __file__}, "PEM format"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message), connect(**arguments):
        pass
