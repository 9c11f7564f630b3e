"""What the tests of the recipes share."""

import json
import shutil
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import psutil
import xarray

DEPLOY = Path(__file__).parents[2] / "deploy"
METHODS = {"markovian": [], "marginal": ["--method", "marginal", "--set", "method.paths=20000"]}


def recipe(kind, *edits):
    """A copy of a recipe in the current folder, kept to loopback, with each (old, new) edit made."""
    shutil.copytree(DEPLOY, "deploy", dirs_exist_ok=True)
    path = Path("deploy", f"{kind}.toml")
    text = path.read_text()
    if kind in ("slurm", "pbs", "mpi"):
        edits = (('# interface = "ib0"', 'interface = "lo"'), *edits)
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    path.write_text(text)
    return str(path)


def run(*arguments):
    command = [Path(sys.executable).with_name("dswitch"), *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def dswitch(*arguments):
    """The JSON that a command prints."""
    return json.loads(run(*arguments).stdout)


def assert_same_bits(store, reference):
    with xarray.open_zarr(store) as found, xarray.open_zarr(reference) as expected:
        assert {"value", "policy", "initial_value"} <= set(found.variables) == set(expected.variables)
        for name in expected.variables:
            a, b = found[name].to_numpy(), expected[name].to_numpy()
            assert (a.shape, a.dtype) == (b.shape, b.dtype), name
            same = a.tobytes() == b.tobytes() if a.dtype.kind == "f" else (a == b).all()
            assert same, name


def executable(path, text):
    first, _, rest = text.partition("\n")
    path.write_text(f"{first}\n{textwrap.dedent(rest)}")
    path.chmod(0o755)


def until(condition, what, seconds=60):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, f"Gave up waiting for {what}."
        time.sleep(0.1)


def have_ended(pids):
    def has_ended(pid):
        try:
            return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(has_ended, pids))


def listening(pids):
    return {
        f"{socket.laddr.ip}:{socket.laddr.port}"
        for pid in pids
        for socket in psutil.Process(pid).net_connections()
        if socket.status == psutil.CONN_LISTEN
    }
