"""A Dask preload that closes the HTTP port of a scheduler or worker.

Dask opens one even with its dashboard off. It has no authentication, so even on loopback it is
open to every user of a shared node.
"""

from typing import Any

PRELOAD = "dswitch.cluster.no_http"
# Where the port is for the moment between its opening and the preload.
ADDRESS = "127.0.0.1:0"


def dask_setup(server: Any) -> None:
    server.services.pop("dashboard").stop()
