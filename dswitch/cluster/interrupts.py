"""Starting worker processes so that Ctrl-C reaches the client alone, which then stops them in order."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker


@contextmanager
def shielded() -> Iterator[None]:
    """Threads and processes that start within never see Ctrl-C, which a terminal sends to all of them.

    A first Ctrl-C, SIGTERM or SIGHUP in the client waits for the block's end, since a cluster that is half
    started cannot be closed. A second one does not wait.
    """
    if not hasattr(signal, "pthread_sigmask") or threading.current_thread() is not threading.main_thread():
        yield
        return
    handlers = {
        int(number): handler
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
        if callable(handler := signal.getsignal(number))
    }
    waiting: list[int] = []

    def postpone(number: int, _frame: object) -> None:
        if waiting:
            handlers[waiting.pop()](number, None)
        waiting.append(number)

    for number in handlers:
        signal.signal(number, postpone)
    resource_tracker.ensure_running()  # now, since starting it unblocks the signal
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])  # which threads and children inherit
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if waiting:
            signal.raise_signal(waiting[0])
