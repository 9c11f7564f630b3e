"""Waiting on a cluster: time limits on its start, and chores while it runs."""

import logging
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import TypeVar

from distributed import Client

from dswitch.errors import RunError, SolverWarning

T = TypeVar("T")

_FIRST_PAUSE, _LONGEST_PAUSE = 0.02, 2.0  # seconds between polls
_PAUSE_GROWTH = 1.1
_LEAST_WAIT = 2.0  # seconds for an answer, even to the last poll, which comes as time runs out
CHORE_SECONDS = 1.0

_log = logging.getLogger(__name__)


class Deadline:
    """A time limit that runs from now."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._end = time.monotonic() + seconds

    @property
    def left(self) -> float:
        return max(self._end - time.monotonic(), 0.0)

    def polls(self) -> Iterator[None]:
        """Yield at once, then at growing intervals until time is up."""
        pause = _FIRST_PAUSE
        yield
        while self.left:
            time.sleep(min(pause, self.left))
            pause = min(_PAUSE_GROWTH * pause, _LONGEST_PAUSE)
            yield

    def call(self, function: Callable[[], T], what: str) -> T:
        """Call a function that has no time limit of its own, and abandon it when time is up."""
        outcome: Future[T] = Future()

        def run() -> None:
            try:
                outcome.set_result(function())
            except BaseException as error:
                outcome.set_exception(error)

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        thread.join(max(self.left, _LEAST_WAIT))
        if not outcome.done():
            raise RunError(f"{what} did not answer within {self.seconds:g} s.")
        return outcome.result()


@contextmanager
def periodically(chore: Callable[[], None]) -> Iterator[None]:
    """Call a function every second from a thread, for the length of a `with`, even if it fails at times."""
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(CHORE_SECONDS):
            try:
                chore()
            except Exception:  # If the cluster is gone, the run itself says so.
                _log.debug("A chore of the cluster failed.", exc_info=True)

    threading.Thread(target=repeat, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def wait_for_workers(
    client: Client, wanted: int, deadline: Deadline, advice: str, check: Callable[[], None] | None = None
) -> None:
    """Wait for all the workers. When time is up, some are enough: the rest may join later.

    `check` raises if there is no point in waiting any longer.
    """
    for _ in deadline.polls():
        arrived = len(client.nthreads())
        if arrived >= wanted:
            return
        if check:
            check()
    if not arrived:
        raise RunError(
            f"No worker started within {deadline.seconds:g} s. {advice} "
            "To allow longer, raise `wait` in the cluster file."
        )
    warnings.warn(
        f"Only {arrived} of {wanted} workers started within {deadline.seconds:g} s. Going on with those.",
        SolverWarning,
        stacklevel=2,
    )
