"""Runs that are killed part of the way. A profit logs each time at which it is evaluated, and
stalls half way."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import assert_same_bits, plant

import dswitch
from dswitch.errors import InputError, RunError
from dswitch.store import arrays

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals")

METHODS = {
    "lattice": dswitch.Markovian(steps=12, points=24, chunk=200, checkpoint=2),
    "fitted": dswitch.Marginal(steps=12, paths=9000, checkpoint=2),
    "plain": dswitch.Marginal(scheme="paper", steps=12, paths=9000, nodes=60, checkpoint=2),
}
STATES = {
    "x": {"initial": 0.0, "drift": "-2 * x", "volatility": 1.0},
    "y": {"initial": 0.0, "volatility": "sqrt(1 + y^2)"},
}


def watched(folder):
    """Only the steps of the induction are logged, and only once there is a checkpoint."""
    folder = Path(folder)

    def profit(x, y, t):
        frame, callers = sys._getframe(), set()
        while frame := frame.f_back:
            callers.add(frame.f_code.co_name)
        if callers & {"run_member", "step", "sums"} and (folder / "store/.work/progress.json").exists():
            with (folder / "log").open("a") as log:
                print(t, file=log)
            if 0.3 < t < 0.45 and (folder / "armed").exists():
                (folder / f"stalled-{os.getpid()}").touch()
                while (folder / "armed").exists():
                    time.sleep(0.02)
        return x - y + t / 10

    return plant(state=STATES, regime={"off": {}, "on": {"profit": profit}})


def stalled(folder, alive):
    """The id of a process that is half way through the induction."""
    deadline = time.monotonic() + 120
    while not (found := list(folder.glob("stalled-*"))):
        assert alive() and time.monotonic() < deadline
        time.sleep(0.02)
    return int(found[0].name.partition("-")[2])


def assert_resumed(folder, name, result):
    """What was done before the last checkpoint, at t = 0.5 or just after, was not done again."""
    times = np.loadtxt(folder / "log")
    assert 0.3 < times[: np.argmax(times < 0.1)].max() < 0.6  # finer lattices follow
    assert_same_bits(result, dswitch.solve(watched(folder / "nowhere"), METHODS[name]))


@pytest.mark.filterwarnings("ignore:Object at")
@pytest.mark.parametrize("name", METHODS)
def test_a_killed_client(name, tmp_path, cli):
    (tmp_path / "armed").touch()
    with subprocess.Popen(
        [sys.executable, __file__, name, tmp_path],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, Path(__file__).parents[1:3]))},
    ) as run:
        try:
            assert stalled(tmp_path, lambda: run.poll() is None) == run.pid
        finally:
            run.kill()
    (tmp_path / "armed").unlink()
    (tmp_path / "log").unlink()
    assert not xr.open_zarr("store", consolidated=False).variables
    assert "unfinished" in cli("info", "store")[1] and cli("bounds", "store")[0] == 2
    with pytest.raises(InputError, match="unfinished run of another problem"):
        dswitch.solve(plant(), store="store")
    assert_resumed(tmp_path, name, dswitch.solve(watched(tmp_path), METHODS[name], store="store"))


@pytest.mark.parametrize(
    ("name", "victims"), [("lattice", "one"), ("fitted", "one"), ("plain", "one"), ("fitted", "all")]
)
def test_killed_workers(name, victims, tmp_path, two_workers):
    workers = set(two_workers.run(os.getpid).values())

    def kill():
        try:
            worker = stalled(tmp_path, (tmp_path / "armed").exists)
            assert worker in workers
            (tmp_path / "log").unlink()
            for folder in tmp_path.glob("store/.work/*/"):
                (folder / "value~c~0.half-written.partial").touch()
            for pid in workers if victims == "all" else [worker]:
                os.kill(pid, signal.SIGKILL)
        finally:
            (tmp_path / "armed").unlink(missing_ok=True)

    (tmp_path / "armed").touch()
    with ThreadPoolExecutor(1) as pool:
        killing = pool.submit(kill)
        try:
            result = dswitch.solve(
                watched(tmp_path), METHODS[name], store=tmp_path / "store", client=two_workers
            )
        finally:
            (tmp_path / "armed").unlink(missing_ok=True)
        killing.result()
    assert_resumed(tmp_path, name, result)
    assert not list(tmp_path.rglob("*.partial"))
    two_workers.wait_for_workers(2, timeout=60)


@pytest.mark.parametrize("name", METHODS)
def test_a_full_disk(name, tmp_path, monkeypatch):
    """The disk fills at each of several writes in turn, and every try goes on from the last."""
    write, left, failures = arrays.StoredArray.__setitem__, [0], 0

    def filling(self, index, values):
        left[0] -= 1
        if left[0] < 0:
            raise OSError(28, "No space left on device")
        write(self, index, values)

    monkeypatch.setattr(arrays.StoredArray, "__setitem__", filling)
    while True:
        left[0] = 37
        try:
            result = dswitch.solve(plant(state=STATES), METHODS[name], store=tmp_path)
            break
        except RunError as error:
            assert "disk is full" in str(error) and (failures := failures + 1) < 20
    assert failures > 1
    assert_same_bits(result, dswitch.solve(plant(state=STATES), METHODS[name]))


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_a_store_that_resumes(stop, tmp_path, cli):
    words = [
        "solve",
        "paper",
        "-o",
        "store",
        "--steps",
        "600",
        "--set",
        "method.points=200",
        "method.checkpoint=5",
        "method.save=2",
    ]
    # A background job inherits an ignored Ctrl-C.
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(
        [sys.executable, "-m", "dswitch", *words], stderr=subprocess.PIPE, text=True, preexec_fn=listen
    ) as run:
        while not (tmp_path / "store/.work/progress.json").exists():
            assert run.poll() is None
            time.sleep(0.01)
        run.send_signal(stop)
        assert "Repeat the command to resume" in run.stderr.read()
    assert run.returncode == 128 + stop and not (tmp_path / "store/.claim").exists()
    assert cli(*words, "method.checkpoint=500")[0] == 0
    assert_same_bits(
        xr.open_zarr("store"),
        dswitch.solve(dswitch.load("paper"), dswitch.Markovian(steps=600, points=200, save=2)),
    )


def test_a_worker_that_cannot_see_the_store(tmp_path, two_workers):
    """Each process has its own working folder under /proc/self, as each host has its own /tmp."""
    if not Path("/proc/self/cwd").exists():
        pytest.skip("needs /proc")
    from dswitch import solver
    from dswitch.store.location import Location

    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path)
        (location := Location("a")).url = "/proc/self/cwd/a"
        patch.setattr(solver, "Location", lambda store: location)
        with pytest.raises(InputError, match="does not see this run's store"):
            dswitch.solve(plant(), store="a", client=two_workers)


if __name__ == "__main__":
    dswitch.solve(watched(sys.argv[2]), METHODS[sys.argv[1]], store=Path(sys.argv[2], "store"))
