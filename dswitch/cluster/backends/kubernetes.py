"""A DaskCluster for the Dask operator, created and reached with kubectl.

dask-kubernetes has a client, `KubeCluster`, but it speaks only plain TCP and needs the dashboard.
"""

import json
import re
import secrets
import shutil
import subprocess
import warnings
from contextlib import ExitStack
from typing import Any

from distributed import Client, Security
from distributed.utils import silence_logging_cmgr

from dswitch.cluster.backends import manifest
from dswitch.cluster.backends.child import Child
from dswitch.cluster.spec import ClusterSpec
from dswitch.cluster.waiting import Deadline, wait_for_workers
from dswitch.errors import RunError, SolverWarning

REQUEST_SECONDS = 60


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

    address = _forward(kubectl, name, cleanup)
    cleanup.enter_context(silence_logging_cmgr("critical"))
    client = cleanup.enter_context(Client(address, security=security, direct_to_workers=False))
    wait_for_workers(client, spec.workers, deadline, advice)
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


def _forward(kubectl: list[str], name: str, cleanup: ExitStack) -> str:
    """The scheduler's address, through a tunnel from a free port on loopback."""
    target = [f"service/{name}-scheduler", f":{manifest.PORT}"]
    tunnel = Child([*kubectl, "port-forward", "--address=127.0.0.1", *target])
    cleanup.callback(tunnel.stop)
    for _ in Deadline(REQUEST_SECONDS).polls():
        tunnel.check()
        if found := re.search(r"Forwarding from (127\.0\.0\.1:\d+)", tunnel.output):
            return f"tls://{found[1]}"
    raise RunError(f"kubectl port-forward opened no port within {REQUEST_SECONDS} s. {tunnel.output}")


def _delete(kubectl: list[str], name: str) -> None:
    try:
        _run(kubectl, "delete", f"daskcluster/{name}", "--ignore-not-found", "--wait=false")
    except RunError as error:  # Raising would hide the result, or the error that ended the run.
        warnings.warn(f"DaskCluster {name} may still exist: {error}", SolverWarning, stacklevel=1)
