"""Time limits on a cluster's start."""

import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import TypeVar

from distributed import Client

from dswitch.errors import RunError, SolverWarning

T = TypeVar("T")

_FIRST_PAUSE, _LONGEST_PAUSE = 0.02, 2.0  # seconds between polls
_PAUSE_GROWTH = 1.1
_LEAST_WAIT = 2.0  # seconds for an answer, even to the last poll, which comes as time runs out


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
