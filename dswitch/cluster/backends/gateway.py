"""A cluster from a Dask Gateway, which supplies the TLS keys."""

import logging
import warnings
from contextlib import ExitStack
from typing import Any

import dask.config
from dask_gateway import Gateway
from dask_gateway.client import ClusterStatus
from distributed import Client
from distributed.utils import silence_logging_cmgr

from dswitch.cluster import growth
from dswitch.cluster.spec import ClusterSpec
from dswitch.cluster.waiting import Deadline, wait_for_workers
from dswitch.errors import RunError, SolverWarning, suggestion

STOP_SECONDS = 30

_log = logging.getLogger(__name__)


class _Gateway(Gateway):
    def __del__(self) -> None:
        """`start` closes it. The inherited method would close it again, and print a traceback."""


def start(spec: ClusterSpec, cleanup: ExitStack) -> Client:
    spec.check_options({"address": str, "proxy_address": str, "cluster": dict})
    address = spec.options.get("address") or dask.config.get("gateway.address", None)
    if not address:
        raise spec.error("options.address is missing, and so is gateway.address in Dask's configuration.")
    if "@" in address + spec.options.get("proxy_address", ""):
        raise spec.error(
            "an address must hold no password. Put it under gateway.auth in Dask's configuration."
        )
    if spec.threads is not None:
        raise spec.error(
            "threads is the gateway's to set. Use the option that it offers, under [options.cluster]."
        )

    deadline = Deadline(spec.wait)
    cleanup.enter_context(silence_logging_cmgr("critical"))
    gateway = cleanup.enter_context(_Gateway(address, proxy_address=spec.options.get("proxy_address")))
    what = f"The gateway at {gateway.address}"
    options = _cluster_options(spec, deadline.call(gateway.cluster_options, what))
    name = deadline.call(lambda: gateway.submit(options), what)
    cleanup.callback(_stop, gateway, name)

    for _ in deadline.polls():
        report = deadline.call(lambda: gateway.get_cluster(name), what)
        if report.status != ClusterStatus.PENDING:
            break
    if report.status != ClusterStatus.RUNNING:
        raise RunError(
            f"{what} did not start cluster {name} within {spec.wait:g} s: "
            f"its status is {report.status.name.lower()}. The gateway's log says why."
        )
    deadline.call(lambda: gateway.scale_cluster(name, spec.workers), what)
    client = cleanup.enter_context(Client(report.scheduler_address, security=report.security))
    if spec.dashboard is not None:
        _log.info("The gateway serves the dashboard at %s", report.dashboard_link)
    wait_for_workers(client, spec.workers, deadline, "The gateway's log says why.")
    growth.follow_demand(spec, client, lambda workers: gateway.scale_cluster(name, workers), cleanup)
    return client


def _cluster_options(spec: ClusterSpec, offered: Any) -> Any:
    for key, value in spec.options.get("cluster", {}).items():
        if key not in offered:
            raise spec.error(f"this gateway does not offer options.cluster.{key}. {suggestion(key, offered)}")
        try:
            offered[key] = value
        except (TypeError, ValueError) as error:
            raise spec.error(f"options.cluster.{key}: {error}") from error
    return offered


def _stop(gateway: Gateway, name: str) -> None:
    try:
        Deadline(STOP_SECONDS).call(lambda: gateway.stop_cluster(name), "The gateway")
    except Exception as error:  # Raising would hide the result, or the error that ended the run.
        warnings.warn(f"Gateway cluster {name} may still be running: {error}", SolverWarning, stacklevel=1)
