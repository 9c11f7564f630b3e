"""Dask's dashboard. It has no authentication, so it is off by default, and only ever on loopback."""

import logging
import socket
from typing import Any

from distributed import Client

from dswitch.cluster import no_http
from dswitch.cluster.spec import ClusterSpec

_log = logging.getLogger(__name__)


def scheduler_options(spec: ClusterSpec) -> dict[str, Any]:
    """The arguments of a scheduler in this process that serve the dashboard, or close the HTTP port."""
    if spec.dashboard is None:
        return {"dashboard": False, "dashboard_address": no_http.ADDRESS, "preload": [no_http.PRELOAD]}
    return {"dashboard": True, "dashboard_address": f"127.0.0.1:{spec.dashboard}"}


def announce_own(spec: ClusterSpec, client: Client) -> None:
    """Say how to reach the dashboard of a scheduler in this process, if it serves one."""
    if spec.dashboard is not None:
        announce(client.scheduler_info()["services"]["dashboard"])


def announce(port: int) -> None:
    _log.info(
        "The dashboard is at http://127.0.0.1:%d/status (from another machine, first run: ssh -L %s %s)",
        port,
        f"{port}:127.0.0.1:{port}",
        socket.gethostname(),
    )
