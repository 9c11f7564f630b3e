"""A Dask preload that tells the Kubernetes operator since when a scheduler has had no client.

The operator deletes a cluster that has been idle for its `idleTimeout`. It cannot speak TLS, and Dask's own
HTTP API would also let anyone retire workers. So this port answers that one question, and no other.
"""

import os
import time
from typing import Any

from tornado.ioloop import PeriodicCallback
from tornado.web import Application, RequestHandler

PRELOAD = "dswitch.cluster.idle"
PORT_VARIABLE = "DSWITCH_IDLE_PORT"
_LOOK_MILLISECONDS = 1000


def dask_setup(scheduler: Any) -> None:
    last_used = time.time()

    def note_use() -> None:
        nonlocal last_used
        if scheduler.client_comms:
            last_used = time.time()

    class CheckIdle(RequestHandler):
        def get(self) -> None:
            self.write({"idle_since": 0 if scheduler.client_comms else last_used})

    PeriodicCallback(note_use, _LOOK_MILLISECONDS).start()
    host = scheduler.listeners[0].ip  # wherever the scheduler itself listens
    Application([("/api/v1/check_idle", CheckIdle)]).listen(int(os.environ[PORT_VARIABLE]), host)
