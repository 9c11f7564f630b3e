"""A `kubectl port-forward` that is started again, on the same port, whenever it drops."""

import logging
import re
import threading

from dswitch.cluster.backends.child import Child
from dswitch.cluster.waiting import Deadline
from dswitch.errors import RunError

_FORWARDING = re.compile(r"Forwarding from 127\.0\.0\.1:(\d+)")
# Older releases of kubectl say so and keep running, with a port that leads nowhere.
_BROKEN = re.compile(r"lost connection to pod|error creating (error|forwarding) stream")

_log = logging.getLogger(__name__)


class Tunnel:
    """`command` is kubectl's, up to the ports. `port` is the one on loopback; 0 lets `open` choose."""

    def __init__(self, command: list[str], port: int, remote: int) -> None:
        self.port, self._command, self._remote = port, command, remote
        self._child: Child | None = None
        self._lock = threading.Lock()

    def open(self, deadline: Deadline) -> None:
        child = self._start()
        for _ in deadline.polls():
            child.check()
            if found := _FORWARDING.search(child.output):
                self.port = int(found[1])
                return
        raise RunError(f"kubectl port-forward opened no port within {deadline.seconds:g} s. {child.output}")

    def mend(self) -> None:
        with self._lock:
            child = self._child
            if child is not None and (child.has_ended or _BROKEN.search(child.output)):
                if _FORWARDING.search(child.output):  # and not for each try that fails
                    _log.info("kubectl port-forward dropped, and is started again.")
                child.stop()
                self._start()

    def close(self) -> None:
        with self._lock:
            if self._child is not None:
                self._child.stop()
            self._child = None

    def _start(self) -> Child:
        self._child = Child([*self._command, "--address=127.0.0.1", f"{self.port or ''}:{self._remote}"])
        return self._child
