"""A watch on the scheduler while a graph runs, so that no run waits for ever without a word."""

from __future__ import annotations

import contextlib
import threading
import time
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from dswitch.errors import SolverWarning

if TYPE_CHECKING:
    from distributed import Client, Scheduler

INTERVAL = 1.0  # seconds between looks at the scheduler
PATIENCE = 60.0  # seconds without a running worker before a warning: long enough for one to restart


@contextlib.contextmanager
def watching(client: Client) -> Iterator[None]:
    """Within the block, a thread frees stranded tasks, and warns if no worker can work."""
    done = threading.Event()
    threading.Thread(target=_watch, args=(client, done), daemon=True).start()
    try:
        yield
    finally:
        done.set()


def _watch(client: Client, done: threading.Event) -> None:
    last_running, warned = time.monotonic(), False
    while not done.wait(INTERVAL):
        try:
            running, present = client.run_on_scheduler(_free_stranded)
        except Exception:  # If the scheduler is gone, the run itself says so.
            continue
        if running:
            last_running, warned = time.monotonic(), False
        elif not warned and time.monotonic() - last_running > PATIENCE and not done.is_set():
            state = (
                f"Every worker has been paused for {PATIENCE:g} s, most likely for lack of memory"
                if present
                else f"The cluster has had no workers for {PATIENCE:g} s"
            )
            warnings.warn(f"{state}. The run waits until one can work.", SolverWarning, stacklevel=1)
            warned = True


def _free_stranded(dask_scheduler: Scheduler) -> tuple[int, int]:
    """Run on the scheduler: free stranded tasks, and count the running workers and all workers.

    A task that became ready while no worker ran is offered by Dask only to the workers that it prefers,
    even if it allows others. Those may be gone for good, so have the scheduler choose again.
    """
    if dask_scheduler.running:
        stranded: Any = {
            task.key: "processing" for task in dask_scheduler.unrunnable if task.loose_restrictions
        }
        dask_scheduler.transitions(stranded, f"dswitch-stranded-{time.time()}")
    return len(dask_scheduler.running), len(dask_scheduler.workers)
