"""A worker that is paused just before a write, outlives its run, and wakes during or after the next."""

import os
import signal
import threading
import time

import psutil
import pytest
import xarray as xr
from helpers import assert_same_bits, plant

import dswitch
from dswitch.runtime.run import Run
from dswitch.store.location import Location
from dswitch.store.reading import open_result

LATTICE = dswitch.Markovian(points=30, steps=12, checkpoint=4)
TREE = dswitch.Marginal(paths=500, steps=12, checkpoint=4)
# The method, the array whose write is held up, what the later run does, and when the worker wakes.
CASES = {
    "result, after an overwrite": (LATTICE, "value", "overwrite", "after"),
    "result, during an overwrite": (LATTICE, "value", "overwrite", "during"),
    "checkpoint, during an overwrite": (LATTICE, "step-", "overwrite", "during"),
    "shared chunk, after a resume": (LATTICE, "value", "resume", "after"),
    "tree, during a resume": (TREE, "solver_fit", "resume", "during"),
}


def pause_before_writing(array):
    """Run on a worker. Every check that the task makes is behind it when it stops."""
    write = Location.write_bytes

    def pausing(location, name, data):
        if array in name.rpartition("/")[2]:
            Location.write_bytes = write
            os.kill(os.getpid(), signal.SIGSTOP)
        write(location, name, data)

    Location.write_bytes = pausing
    pausing.undo = write


def stop_pausing():
    Location.write_bytes = getattr(Location.write_bytes, "undo", Location.write_bytes)


def is_busy(dask_worker):
    return bool(dask_worker.state.executing)


def paused(workers):
    return [worker for worker in workers if worker.status() == psutil.STATUS_STOPPED]


def interrupt_once_paused(workers):
    deadline = time.monotonic() + 120
    while not paused(workers) and time.monotonic() < deadline:
        time.sleep(0.01)
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


def assert_harmless(case, store, client):
    method, array, later, wakes = CASES[case]
    old = plant()
    new = old if later == "resume" else plant(regime={"off": {}, "on": {"profit": "2 * x"}})
    workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
    checkpoint = Run.checkpoint

    def wake():
        for worker in paused(workers):
            worker.resume()
        while any(client.run(is_busy).values()):
            time.sleep(0.01)

    def checkpoint_and_wake(run, stage, done):
        checkpoint(run, stage, done)
        wake()

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    client.run(pause_before_writing, array)
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Thread(target=interrupt_once_paused, args=(workers,), daemon=True).start()
            dswitch.solve(old, method, store=store, client=client)
        assert paused(workers)
        with pytest.MonkeyPatch.context() as patch:
            if wakes == "during":
                patch.setattr(Run, "checkpoint", checkpoint_and_wake)
            dswitch.solve(new, method, store=store, overwrite=later == "overwrite")
    finally:
        signal.signal(signal.SIGINT, handler)
        wake()
        client.run(stop_pausing)
    expected = dswitch.solve(new, method)
    assert_same_bits(xr.open_zarr(store), expected)
    assert_same_bits(open_result(store), expected)
    assert not Location(store).sizes(".work")
