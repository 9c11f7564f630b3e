"""What the tests of the recipes share."""

import json
import os
import shutil
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import psutil
import xarray
from helpers import plant

from dswitch import Markovian, solve

DEPLOY = Path(__file__).parents[2] / "deploy"
METHODS = {"markovian": [], "marginal": ["--method", "marginal", "--set", "method.paths=20000"]}
# For the paper's problem: a run that no test sees the end of.
LONG = ["--steps", "6000", "--set", "method.points=200", "method.checkpoint=5", "method.save=2"]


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
    command = [sys.executable, "-m", "dswitch", *arguments]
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


class Gate:
    """A small solve whose tasks wait half way through, for as long as the gate is shut.

    A test can then break something at a known point of the run, however fast or slow the machine is.
    """

    method = Markovian(steps=12, points=24, chunk=200, checkpoint=2)

    def __init__(self, folder):
        self.folder = folder = Path(folder).absolute()
        client = os.getpid()

        def profit(x, y, t):
            if os.getpid() != client and 0.3 < t < 0.45 and (folder / "shut").exists():
                (folder / f"waiting-{os.getpid()}").touch()
                while (folder / "shut").exists():
                    time.sleep(0.05)
            return x - y + t / 10

        states = {
            "x": {"initial": 0.0, "drift": "-2 * x", "volatility": 1.0},
            "y": {"initial": 0.0, "volatility": 1.0},
        }
        self.problem = plant(state=states, regime={"off": {}, "on": {"profit": profit}})

    def waiting(self):
        """The ids of the processes that have come to the gate."""
        return {int(path.name.partition("-")[2]) for path in self.folder.glob("waiting-*")}

    def open(self):
        (self.folder / "shut").unlink(missing_ok=True)

    @contextmanager
    def held_solve(self, client, store):
        """The future of a solve that has come to the gate. The gate opens when the block ends."""
        (self.folder / "shut").touch()
        with ThreadPoolExecutor(1) as pool:
            try:
                solving = pool.submit(solve, self.problem, self.method, store=store, client=client)
                until(lambda: self.waiting() or solving.done(), "a task to come to the gate", 180)
                assert not solving.done(), solving.result()
                yield solving
            finally:
                self.open()

    def undisturbed(self):
        return solve(self.problem, self.method, progress=False)


def executable(path, text):
    first, _, rest = text.partition("\n")
    path.write_text(f"{first}\n{textwrap.dedent(rest)}")
    path.chmod(0o755)


def until(condition, what, seconds=180):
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
