"""A DaskCluster for the Dask operator, created and reached with kubectl.

dask-kubernetes has a client, `KubeCluster`, but it speaks only plain TCP and needs the dashboard.
"""

import json
import secrets
import shutil
import subprocess
import warnings
from contextlib import ExitStack
from typing import Any

from distributed import Client, Security
from distributed.utils import silence_logging_cmgr

from dswitch.cluster import dashboard, growth
from dswitch.cluster.backends import manifest
from dswitch.cluster.backends.tunnel import Tunnel
from dswitch.cluster.spec import ClusterSpec
from dswitch.cluster.waiting import Deadline, periodically, wait_for_workers
from dswitch.errors import RunError, SolverWarning

REQUEST_SECONDS = 60
RECONNECT_SECONDS = 300  # for which a run waits for a dropped port-forward to come back


def start(spec: ClusterSpec, cleanup: ExitStack) -> Client:
    spec.check_options({"manifest": str})
    template = manifest.read_manifest(spec)
    if shutil.which("kubectl") is None:
        raise RunError("kubectl is not on the PATH. dswitch uses it to reach Kubernetes.")
    namespace = template["metadata"].get("namespace")
    kubectl = ["kubectl", *([f"--namespace={namespace}"] if namespace else [])]
    name = f"{template['metadata']['name']}-{secrets.token_hex(3)}"
    security = Security.temporary()

    deadline = Deadline(spec.wait)
    cleanup.callback(_delete, kubectl, name)
    created = _run(
        kubectl, "create", "-f", "-", "-o", "json", body=manifest.dask_cluster(template, name, spec)
    )
    _run(kubectl, "create", "-f", "-", body=manifest.secret(json.loads(created), security))
    advice = (
        f"Check that the Dask operator is running and that the image can be pulled: see the events of {name}."
    )
    if not any(_scheduler_is_ready(kubectl, name) for _ in deadline.polls()):
        raise RunError(f"The scheduler's pod was not ready within {spec.wait:g} s. {advice}")

    port = _forward([*kubectl, "port-forward", f"service/{name}-scheduler"], 0, manifest.PORT, cleanup)
    cleanup.enter_context(silence_logging_cmgr("critical"))
    client = Client(
        f"tls://127.0.0.1:{port}", security=security, direct_to_workers=False, timeout=RECONNECT_SECONDS
    )
    cleanup.enter_context(client)
    if spec.dashboard is not None:
        to_pod = [*kubectl, "port-forward", f"deployment/{name}-scheduler"]
        dashboard.announce(_forward(to_pod, spec.dashboard, manifest.DASHBOARD_PORT, cleanup))
    wait_for_workers(client, spec.workers, deadline, advice)

    def scale(workers: int) -> None:
        _run(kubectl, "scale", f"daskworkergroup/{name}-default", f"--replicas={workers}")

    growth.follow_demand(spec, client, scale, cleanup)
    return client


def _run(kubectl: list[str], verb: str, *arguments: str, body: dict[str, Any] | None = None) -> str:
    """Objects go through standard input, so the keys touch neither the disk nor a command line."""
    try:
        done = subprocess.run(
            [*kubectl, verb, *arguments],
            input=json.dumps(body) if body else "",
            capture_output=True,
            text=True,
            timeout=REQUEST_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise RunError(f"kubectl {verb} did not answer within {REQUEST_SECONDS} s.") from None
    if done.returncode:
        raise RunError(f"kubectl {verb} failed: {done.stderr.strip()}")
    return done.stdout


def _scheduler_is_ready(kubectl: list[str], name: str) -> bool:
    found = _run(kubectl, "get", f"deployment/{name}-scheduler", "--ignore-not-found", "-o", "json")
    return bool(found.strip() and json.loads(found).get("status", {}).get("readyReplicas"))


def _forward(command: list[str], local: int, remote: int, cleanup: ExitStack) -> int:
    """Keep a port on loopback forwarded for as long as the cluster runs, and return it. 0 is any free one."""
    tunnel = Tunnel(command, local, remote)
    cleanup.callback(tunnel.close)
    tunnel.open(Deadline(REQUEST_SECONDS))
    cleanup.enter_context(periodically(tunnel.mend))
    return tunnel.port


def _delete(kubectl: list[str], name: str) -> None:
    try:
        _run(kubectl, "delete", f"daskcluster/{name}", "--ignore-not-found", "--wait=false")
    except RunError as error:  # Raising would hide the result, or the error that ended the run.
        warnings.warn(f"DaskCluster {name} may still exist: {error}", SolverWarning, stacklevel=1)
