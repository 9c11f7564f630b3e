"""A watch on the scheduler while tasks run, so that no run waits for ever without a word."""

from __future__ import annotations

import contextlib
import logging
import threading
import time
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from dswitch.errors import InputError, SolverWarning
from dswitch.runtime import demand
from dswitch.runtime.connection import Connection
from dswitch.version import __version__

if TYPE_CHECKING:
    from distributed import Scheduler

INTERVAL = 1.0  # seconds between looks at the scheduler
PATIENCE = 60.0  # seconds without a running worker before a warning: long enough for one to restart
_NAMES_SHOWN = 3

_log = logging.getLogger(__name__)


class Watch:
    """It frees stranded tasks, asks an adaptive cluster for workers, and reports their coming and going."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._present = set(connection.machines)
        self._blamed: set[str] = set()
        self._began = self._looked_at = time.monotonic()
        self._looking = threading.Lock()
        self.width = 1  # the tasks of the present work that could run at once

    @contextlib.contextmanager
    def running(self, width: int) -> Iterator[None]:
        """Watch from a thread, for the length of a `with`."""
        self.width, done = width, threading.Event()
        threading.Thread(target=self._watch, args=(done,), daemon=True).start()
        try:
            yield
        finally:
            done.set()

    def _watch(self, done: threading.Event) -> None:
        last_running, warned = time.monotonic(), False
        # The interval runs on from the last graph, since each may be shorter than it.
        while not done.wait(max(self._looked_at + INTERVAL - time.monotonic(), 0)):
            self._looked_at = time.monotonic()
            try:
                age = self._looked_at - self._began
                running, present, dead = self._connection.client.run_on_scheduler(_look, self.width, age)
                with self._looking:
                    self._report(set(present))
                    self._report_early_deaths(set(dead))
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

    def _report(self, present: set[str]) -> None:
        lost, joined = sorted(self._present - present), sorted(present - self._present)
        self._present = present
        if lost:
            _log.info("Lost %s; %d left.", self._listed(lost), len(present) - len(joined))
        if joined:
            try:
                self._connection.check_workers(joined)
            except InputError as error:
                _log.info("%s", error)
            _log.info("Joined by %s; %d now.", self._listed(joined), len(present))

    def _report_early_deaths(self, dead: set[str]) -> None:
        """A worker that cannot import a task's code dies at once, too soon to be asked for its version."""
        if unchecked := sorted(dead - self._connection.machines.keys() - self._blamed):
            self._blamed.update(unchecked)
            _log.info(
                "The %s died just after joining. Check that dswitch %s is installed there.",
                self._listed(unchecked),
                __version__,
            )

    def _listed(self, addresses: list[str]) -> str:
        names = ", ".join(map(self._connection.name, addresses[:_NAMES_SHOWN]))
        if len(addresses) > _NAMES_SHOWN:
            names += f" and {len(addresses) - _NAMES_SHOWN} more"
        return f"worker {names}" if len(addresses) == 1 else f"workers {names}"


def _look(width: int, age: float, dask_scheduler: Scheduler) -> tuple[int, list[str], list[str]]:
    """Run on the scheduler.

    Returns:
        The number of running workers, the addresses of all, and those of the workers that died with tasks
        in the last `age` seconds.
    """
    _free_stranded(dask_scheduler)
    demand.renew(dask_scheduler, width)
    return len(dask_scheduler.running), list(dask_scheduler.workers), _dead(dask_scheduler, age)


def _dead(scheduler: Scheduler, age: float) -> list[str]:
    since = time.time() - age
    recent = (event for at, event in scheduler.get_events("all") if at >= since and isinstance(event, dict))
    return [
        event["worker"] for event in recent if event.get("processing-tasks") and not event.get("expected")
    ]


def _free_stranded(scheduler: Scheduler) -> None:
    """Have the scheduler choose again for tasks that became ready while no worker ran.

    Dask offers those only to the workers that they prefer, which may be gone for good.
    """
    if scheduler.running:
        stranded: Any = {task.key: "processing" for task in scheduler.unrunnable if task.loose_restrictions}
        scheduler.transitions(stranded, f"dswitch-stranded-{time.time()}")
