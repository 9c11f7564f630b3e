"""Runs across hosts that share no disk, with a real S3 server, a cut link and a storage outage."""

import json
import os
import shlex
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager

import pytest
import xarray as xr
from deploy.hosts import HUB, INTERFACE, Host, ObjectStore, make_bridge
from deploy.support import LONG, executable, recipe, until
from helpers import assert_same_bits, plant

import dswitch
from dswitch.cluster.launch import connect
from dswitch.runtime import temporary
from dswitch.store.location import Location

STORE = "s3://runs/plant.zarr"


@pytest.fixture
def hosts(tmp_path, monkeypatch):
    """Two hosts, which see neither the current folder nor the client's temporary files."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with ExitStack() as cleanup:
        make_bridge(cleanup)
        yield [Host(number, tmp_path, cleanup) for number in range(2)]


@pytest.fixture
def s3(hosts, tmp_path, monkeypatch):
    server = ObjectStore(tmp_path / "minio")
    monkeypatch.setenv("AWS_ENDPOINT_URL", server.endpoint)
    monkeypatch.setenv("no_proxy", HUB)
    server.start()
    yield server
    server.kill()


@pytest.fixture
def cluster(hosts, pbs, tmp_path_factory, monkeypatch):
    """Starts a PBS cluster whose first two jobs run on the two hosts, with some variables set on each."""
    shared = tmp_path_factory.mktemp("shared")  # for the keys and the job scripts

    @contextmanager
    def start(settings=("", "")):
        turns = [
            f'mkdir {shared}/{host.name} && exec {shlex.join(host.enter)} env {setting} bash -c "$(<"$2")"'
            for host, setting in zip(hosts, settings, strict=True)
        ]
        executable(shared / "on-node", "\n".join(["#!/bin/bash", *turns, "exec sleep 600"]))
        monkeypatch.setenv("ON_NODE", str(shared / "on-node"))
        options = f'cores = 1\nshared_temp_directory = "{shared}"'
        edits = ('"lo"', f'"{INTERFACE}"'), ("cores = 2", options), ("""['cd "$PBS_O_WORKDIR"']""", "[]")
        with connect(cluster=recipe("pbs", *edits)) as client:
            assert sorted(client.run(socket.gethostname).values()) == ["node0", "node1"]
            assert not any(client.run(os.listdir, os.getcwd()).values())
            yield client

    return start


def test_a_cut_link_and_then_an_outage(hosts, s3, cluster, gate, log):
    with cluster() as client, gate.held_solve(client, STORE) as solving:
        names = client.run(lambda: (os.getpid(), socket.gethostname())).values()
        victim = next(
            host for host in hosts for pid, name in names if name == host.name and pid in gate.waiting()
        )
        victim.cut_link()
        until(lambda: f"on {victim.name}; 1 left" in log.text, "the worker to be given up", 120)

        beat = Location(STORE).read(".claim")["beat"]
        s3.kill()
        gate.open()
        time.sleep(20)
        assert not solving.done() and "is not answering" in log.text
        (gate.folder / "shut").touch()  # at the next lattice, or else the run may end before the next beat
        s3.start()
        claim = Location(STORE)
        until(lambda: solving.done() or (claim.read(".claim") or {}).get("beat", 0) > beat + 1, "a heartbeat")
        gate.open()
        assert_same_bits(solving.result(), gate.undisturbed())


def test_a_long_outage_ends_the_command_with_advice(s3, monkeypatch):
    monkeypatch.setenv("DSWITCH_STORAGE_WAIT", "2")
    command = [sys.executable, "-m", "dswitch", "solve", "paper", "-o", STORE, "--workers", "1", *LONG]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as run:
        try:
            until(lambda: Location(STORE).exists(".work/progress.json"), "a checkpoint", 120)
            s3.kill()
            errors = run.communicate(timeout=120)[1]
        finally:
            run.kill()
    assert run.returncode == 1 and "Traceback" not in errors, errors
    assert "for 2 s" in errors and "repeat the command to resume" in errors
    s3.start()
    described = subprocess.check_output([sys.executable, "-m", "dswitch", "info", STORE, "--json"])
    assert json.loads(described)["checkpoints"]


def test_a_worker_with_a_wrong_key_is_named(s3, cluster):
    with (
        cluster(("", "AWS_SECRET_ACCESS_KEY=another-dummy-key")) as client,
        pytest.raises(
            dswitch.InputError, match=r"cannot read the store.*credentials.*10\.77\.0\.11.* on node1"
        ),
    ):
        dswitch.solve(plant(), store=STORE, client=client)


def test_everything_works_with_no_shared_storage(cluster, gate, monkeypatch):
    marginal = dswitch.Marginal(steps=12, paths=9000, checkpoint=4)
    expected = [gate.undisturbed(), dswitch.solve(plant(), marginal, store="tree")]
    local = dswitch.solve(plant(), store="plant")
    again = dswitch.Marginal(paths=9000, tree="tree")
    over = {"discount": [0.1, 0.2]}

    def uses(client):
        yield dswitch.solve(plant(discount=0.2), again, client=client)
        for result in ("plant", xr.open_zarr("plant"), "tree"):
            yield dswitch.bounds(result, paths=200, client=client)
        yield dswitch.simulate(local, 200, client=client)
        yield dswitch.sweep(plant(), over, store="sweep", overwrite=True, client=client).compute()
        yield dswitch.sweep(plant(), over, method=again, client=client)

    expected += uses(None)
    with cluster() as client:
        found = [
            dswitch.solve(gate.problem, gate.method, client=client),
            dswitch.solve(plant(), marginal, client=client),
            *uses(client),
        ]
        monkeypatch.setattr(temporary, "machine_memory", lambda: 1000)
        with pytest.raises(dswitch.InputError, match=r"needs a store.* take [\d.]+ .B.*s3://"):
            dswitch.solve(gate.problem, gate.method, client=client)
        with pytest.raises(dswitch.InputError, match=r"does not see this run's store.* on node\d"):
            dswitch.solve(plant(), store="unseen", client=client)
    for result, reference in zip(found, expected, strict=True):
        assert_same_bits(result, reference)
