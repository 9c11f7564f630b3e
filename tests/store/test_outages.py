"""A file system that fails for a while, as NFS does. tests/deploy/test_hosts.py stops a real S3 server."""

import errno
import itertools
import os
import time
from pathlib import Path

import pytest
from helpers import assert_same_bits, plant

import dswitch
from dswitch import InputError, RunError
from dswitch.store import claim, outages
from dswitch.store.location import Location

METHOD = dswitch.Markovian(points=24, checkpoint=4)


@pytest.fixture
def failing(monkeypatch, tmp_path):
    """Makes a write to the store fail with an error's number, whenever a function says so."""
    monkeypatch.setattr(outages, "_FIRST_PAUSE", 0.001)
    monkeypatch.setattr(outages, "_abandoned_at", -1e9)

    def install(number, when):
        write = Path.write_bytes

        def write_bytes(path, data):
            if path.is_relative_to(tmp_path) and when():
                raise OSError(number, os.strerror(number))
            return write(path, data)

        monkeypatch.setattr(Path, "write_bytes", write_bytes)

    return install


def test_stale_handles_are_waited_out(failing, tmp_path):
    writes = itertools.count()
    failing(errno.ESTALE, lambda: next(writes) % 3 < 2)
    assert_same_bits(dswitch.solve(plant(), METHOD, store=tmp_path), dswitch.solve(plant(), METHOD))
    assert next(writes) > 30


def test_a_long_outage_ends_the_run_and_it_resumes(failing, tmp_path, monkeypatch):
    monkeypatch.setenv(outages.WAIT_VARIABLE, "0.05")
    is_down = True
    failing(errno.EIO, lambda: is_down and (tmp_path / ".work/progress.json").exists())
    with pytest.raises(RunError, match=r"for 0.05 s.*repeat the command to resume"):
        dswitch.solve(plant(), METHOD, store=tmp_path)
    is_down = False
    assert_same_bits(dswitch.solve(plant(), METHOD, store=tmp_path), dswitch.solve(plant(), METHOD))


@pytest.mark.timeout(60)
def test_a_claims_heartbeat_outlives_an_outage(failing, tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "HEARTBEAT", 0.01)
    writes, location = itertools.count(), Location(tmp_path)
    failing(errno.EIO, lambda: next(writes) < 3)
    with claim.Claim(location):
        while not location.read(claim.CLAIM)["beat"]:
            time.sleep(0.01)
    assert next(writes) > 3


@pytest.mark.timeout(60)
def test_a_refusal_is_not_waited_for(failing, tmp_path):
    failing(errno.EACCES, lambda: True)
    with pytest.raises(InputError, match="Check the path and its permissions"):
        dswitch.solve(plant(), METHOD, store=tmp_path)
