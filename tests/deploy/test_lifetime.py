"""What each kind of cluster opens while it runs, and what it leaves behind."""

import json
import os
import ssl
import stat
import subprocess
import sys
from pathlib import Path
from socket import create_connection

import pytest
from deploy.support import have_ended, listening, recipe, until

from dswitch.cluster.launch import connect


def worker_pids(client):
    return [*client.run(os.getpid).values(), *client.run(os.getpid, nanny=True).values()]


def assert_refuses_strangers(address):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    host, port = address.removeprefix("tls://").split(":")
    with create_connection((host, int(port)), timeout=10) as plain, context.wrap_socket(plain) as secure:
        try:
            greeting = secure.recv(1)
        except (ssl.SSLError, ConnectionResetError):
            greeting = b""
    assert greeting == b""


@pytest.mark.parametrize("kind", ["slurm", "pbs", "mpi", "kubernetes"])
def test_only_tls_ports_are_open_and_nothing_outlives_an_interrupt(kind, request):
    request.getfixturevalue(kind)
    before = listening([os.getpid()])
    with pytest.raises(KeyboardInterrupt), connect(cluster=recipe(kind)) as client:
        assert list(client.nthreads().values()) == [1, 1]
        assert client.submit(sum, client.map(abs, range(-9, 0))).result() == 45

        workers = client.scheduler_info()["workers"]
        addresses = {client.scheduler.address, *workers, *(worker["nanny"] for worker in workers.values())}
        pids = {*worker_pids(client), client.run_on_scheduler(os.getpid)}
        assert len(addresses) == 5
        served, expected = listening(pids) - before, set(addresses)
        if kind == "kubernetes":  # the client goes through kubectl, and the operator asks about idleness
            ports = json.loads(Path("mocks/pods.json").read_text())["ports"]
            served.remove(f"127.0.0.1:{ports['http-dashboard']}")
            expected ^= {client.scheduler.address, f"tls://127.0.0.1:{ports['tcp-comm']}"}
        assert {f"tls://{socket}" for socket in served} == expected
        for address in addresses:
            assert address.startswith("tls://127.0.0.1:")
            assert_refuses_strangers(address)
        raise KeyboardInterrupt

    until(lambda: have_ended(pids - {os.getpid()}), "the workers to end")
    assert listening([os.getpid()]) == before
    assert not list(Path().glob(".dswitch-keys-*"))


def test_keys_are_private_and_no_secret_is_in_a_job_script_or_log(slurm):
    with connect(cluster=recipe("slurm")) as client:
        (folder,) = Path().glob(".dswitch-keys-*")
        assert stat.S_IMODE(folder.stat().st_mode) == 0o700
        assert {stat.S_IMODE(file.stat().st_mode) for file in folder.iterdir()} == {0o600}
        secrets = [(folder / "key.pem").read_text().splitlines()[5], os.environ["AWS_SECRET_ACCESS_KEY"]]
        assert set(client.run(os.getenv, "AWS_SECRET_ACCESS_KEY").values()) == {secrets[1]}
        jobs = client.run(os.getenv, "SLURM_JOB_ID").values()
        command = ["scontrol", "write", "batch_script"]
        scripts = [subprocess.check_output([*command, job, "-"], text=True) for job in jobs]
    logs = [log.read_text() for log in Path("dswitch-logs").glob("*.err")]
    assert len(scripts) == len(logs) == 2
    for text in scripts + logs:
        assert "tls://" in text
        assert not any(secret in text for secret in secrets)


@pytest.mark.parametrize("kind", ["slurm", "mpi"])
def test_a_killed_client_leaves_no_workers(kind, request):
    request.getfixturevalue(kind)
    script = f"""
import os, sys
from dswitch.cluster.launch import connect
with connect(cluster={recipe(kind)!r}) as client:
    print(*client.run(os.getpid).values(), *client.run(os.getppid).values(), flush=True)
    sys.stdin.read()
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as run:
        pids = [int(word) for word in run.stdout.readline().split()]
        run.kill()
    assert len(pids) == 4
    until(lambda: have_ended(pids), "the workers to end")
