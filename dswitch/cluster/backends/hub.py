"""A TLS scheduler in this process, for workers that a queue or MPI starts on other hosts.

Workers exit when they lose their scheduler. Keeping it here means that a killed client leaves no
allocation running.
"""

import logging
import os
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import dask.config
import psutil
from distributed import Client, Scheduler, Security, SpecCluster

from dswitch.cluster import dashboard
from dswitch.cluster.spec import ClusterSpec
from dswitch.errors import suggestion

OPTIONS: dict[str, type] = {"interface": str, "scheduler_options": dict, "shared_temp_directory": str}
SCHEDULER_OPTIONS = ("contact_address", "host", "interface", "port")


class Hub(NamedTuple):
    """The scheduler's client, and what a worker needs in order to connect."""

    client: Client
    address: str
    # The cluster's one certificate is self-signed, so it is also the authority.
    certificate: Path
    key: Path


def start_hub(spec: ClusterSpec, options: Mapping[str, Any], cleanup: ExitStack) -> Hub:
    """Start the scheduler, and put the workers' keys in a private folder on the shared file system."""
    listening = _listening(spec, options)
    security = Security.temporary()
    folder = _private_folder(spec, options.get("shared_temp_directory") or ".", cleanup)
    certificate = _write_private(folder / "certificate.pem", security.tls_worker_cert)
    key = _write_private(folder / "key.pem", security.tls_worker_key)

    settings = {
        **listening,
        "protocol": "tls",
        "security": security,
        **dashboard.scheduler_options(spec),
    }
    # Without this limit, a run whose jobs have all ended would wait for ever.
    with dask.config.set({"distributed.scheduler.no-workers-timeout": spec.wait}):
        cluster = SpecCluster(
            scheduler={"cls": Scheduler, "options": settings},
            security=security,
            silence_logs=logging.CRITICAL,
        )
    cleanup.enter_context(cluster)
    client = cleanup.enter_context(Client(cluster))
    dashboard.announce_own(spec, client)
    return Hub(client, listening.get("contact_address") or cluster.scheduler_address, certificate, key)


def _listening(spec: ClusterSpec, options: Mapping[str, Any]) -> dict[str, Any]:
    """The scheduler's arguments that say where it listens."""
    listening = {"port": 0, **(options.get("scheduler_options") or {})}
    for key in listening:
        if key not in SCHEDULER_OPTIONS:
            raise spec.error(
                f"options.scheduler_options.{key} is unknown. {suggestion(key, SCHEDULER_OPTIONS)}"
            )
    if "host" not in listening:
        listening.setdefault("interface", options.get("interface"))
    interface, known = listening.get("interface"), psutil.net_if_addrs()
    if interface and interface not in known:
        raise spec.error(
            f"this machine has no network interface '{interface}'. {suggestion(interface, known)}"
        )
    return listening


def _private_folder(spec: ClusterSpec, parent: str, cleanup: ExitStack) -> Path:
    place = Path(os.path.expandvars(parent)).expanduser().absolute()
    try:
        folder = tempfile.TemporaryDirectory(prefix=".dswitch-keys-", dir=place, ignore_cleanup_errors=True)
    except OSError as error:
        raise spec.error(
            f"cannot keep the cluster's keys in {place}: {error.strerror}. "
            "Set options.shared_temp_directory to a writable folder that the workers can see."
        ) from error
    return Path(cleanup.enter_context(folder))


def _write_private(path: Path, text: str) -> Path:
    path.touch(mode=0o600)
    path.write_text(text)
    return path
