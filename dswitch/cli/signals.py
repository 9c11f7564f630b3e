"""Ctrl-C, SIGTERM and SIGHUP during a command's work: it unwinds, cleans up, and prints no traceback."""

import logging
import math
import signal
import sys
import threading
import time
import warnings
from typing import Any

from dswitch.errors import SolverWarning

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_RETRY_SECONDS = 0.05
_GRACE_SECONDS = 2.0  # in which a repeated signal is ignored, since it would only break the clean-up


class StopSignals:
    """Within a `with`, each signal raises KeyboardInterrupt.

    A batch queue sends SIGTERM before it kills a job, and a terminal sends SIGHUP when it is closed.

    With `own_process`, the first signal also silences the libraries for good. Their threads and event
    loops would otherwise report, with tracebacks, each piece of work that the stop cuts short.
    """

    def __init__(self, own_process: bool) -> None:
        self.received: int | None = None  # the first signal
        self._own_process = own_process
        self._raised_at = -math.inf
        self._earlier: dict[int, Any] = {}

    def __enter__(self) -> None:
        if threading.current_thread() is not threading.main_thread():
            return
        for number in _SIGNALS:
            if signal.getsignal(number) not in (signal.SIG_IGN, None):  # as in the background, or nohup
                self._earlier[number] = signal.signal(number, self._stop)

    def __exit__(self, *_: object) -> None:
        for number, handler in self._earlier.items():
            signal.signal(number, handler)

    def _stop(self, number: int, _frame: object) -> None:
        if time.monotonic() - self._raised_at < _GRACE_SECONDS:
            return
        self._raised_at = time.monotonic()
        if self.received is None:
            self.received = number
            if self._own_process:
                if hasattr(signal, "SIGHUP"):  # the shell repeats it, also to the programs that clean up
                    signal.signal(signal.SIGHUP, signal.SIG_IGN)
                logging.disable()
                warnings.simplefilter("ignore")
                warnings.simplefilter("always", SolverWarning)
                threading.excepthook = lambda _: None
                sys.unraisablehook = self._repeat_if_lost
        raise KeyboardInterrupt

    def _repeat_if_lost(self, unraisable: "sys.UnraisableHookArgs") -> None:
        """Python drops an interrupt that lands in a finaliser or a callback, as while numba compiles."""
        if unraisable.exc_type is KeyboardInterrupt:
            self._raised_at = -math.inf
            timer = threading.Timer(_RETRY_SECONDS, signal.raise_signal, [signal.SIGTERM])
            timer.daemon = True
            timer.start()
