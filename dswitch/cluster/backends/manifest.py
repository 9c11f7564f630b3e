"""The Kubernetes objects of one run: the user's DaskCluster, with TLS put in, and its Secret."""

import copy
from typing import Any

import yaml
from distributed import Security

from dswitch.cluster import no_http
from dswitch.cluster.spec import ClusterSpec

PORT = 8786
# The operator's schema takes a probe's or a service's target by name only.
PORT_NAME = "tcp-comm"
KEYS = "/etc/dswitch-tls"
SECURE = [
    *("--protocol", "tls", "--tls-ca-file", f"{KEYS}/tls.crt"),
    *("--tls-cert", f"{KEYS}/tls.crt", "--tls-key", f"{KEYS}/tls.key"),
    *("--no-dashboard", "--dashboard-address", no_http.ADDRESS, "--preload", no_http.PRELOAD),
]


def read_manifest(spec: ClusterSpec) -> dict[str, Any]:
    if "manifest" not in spec.options:
        raise spec.error("options.manifest is missing. Name a DaskCluster's YAML file.")
    path = spec.path.parent / spec.options["manifest"]
    try:
        manifest = yaml.safe_load(path.read_bytes())
    except OSError as error:
        raise spec.error(f"cannot read the manifest {path}: {error.strerror}.") from error
    except yaml.YAMLError as error:
        # The parser's own message quotes the line, which may hold a secret.
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}," if mark else ""
        raise spec.error(f"{path}{where} is not a single valid YAML document.") from None
    try:
        parts = manifest["spec"]
        images = [parts[role]["spec"]["containers"][0]["image"] for role in ("scheduler", "worker")]
        valid = manifest["kind"] == "DaskCluster" and manifest["metadata"]["name"] and all(images)
    except (LookupError, TypeError):
        valid = False
    if not valid:
        raise spec.error(f"{path} must be a named DaskCluster whose scheduler and worker each have an image.")
    return manifest


def dask_cluster(manifest: dict[str, Any], name: str, spec: ClusterSpec) -> dict[str, Any]:
    cluster = copy.deepcopy(manifest)
    metadata = cluster["metadata"]
    metadata["name"] = name
    metadata["labels"] = {**(metadata.get("labels") or {}), "app.kubernetes.io/managed-by": "dswitch"}

    scheduler = cluster["spec"]["scheduler"]
    container = _secure(scheduler["spec"], name, ["scheduler", "--host", "0.0.0.0", "--port", str(PORT)])
    container["ports"] = [{"name": PORT_NAME, "protocol": "TCP", "containerPort": PORT}]
    container["readinessProbe"] = {"tcpSocket": {"port": PORT_NAME}, "periodSeconds": 5}
    container["env"] = [
        *(container.get("env") or []),
        {"name": "DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT", "value": f"{spec.wait:f}s"},
    ]
    scheduler["service"] = {
        "type": "ClusterIP",
        "selector": {"dask.org/cluster-name": name, "dask.org/component": "scheduler"},
        "ports": [{"name": PORT_NAME, "protocol": "TCP", "port": PORT, "targetPort": PORT_NAME}],
    }

    worker = cluster["spec"]["worker"]
    worker["replicas"] = spec.workers
    # The operator would give the workers a tcp:// address. With one thread, Dask's own memory
    # limit would be one core's share of the pod's; "1.0" is all of it.
    arguments = ["worker", f"tls://{name}-scheduler:{PORT}", "--name", "$(DASK_WORKER_NAME)"]
    _secure(worker["spec"], name, [*arguments, "--nthreads", "1", "--memory-limit", "1.0"])
    return cluster


def secret(owner: dict[str, Any], security: Security) -> dict[str, Any]:
    """The keys. They belong to the DaskCluster, so Kubernetes deletes them with it."""
    name, uid = owner["metadata"]["name"], owner["metadata"]["uid"]
    keys = security.get_tls_config_for_role("worker")
    reference = {"apiVersion": owner["apiVersion"], "kind": owner["kind"], "name": name, "uid": uid}
    return {
        "apiVersion": "v1",
        "kind": "Secret",
        "type": "kubernetes.io/tls",
        "metadata": {"name": f"{name}-tls", "ownerReferences": [reference]},
        "stringData": {"tls.crt": keys["cert"], "tls.key": keys["key"]},
    }


def _secure(pod: dict[str, Any], name: str, arguments: list[str]) -> dict[str, Any]:
    """Make the pod's first container run `dask` over TLS, and return that container."""
    container = pod["containers"][0]
    volume = {"name": "dswitch-tls", "secret": {"secretName": f"{name}-tls"}}
    mount = {"name": "dswitch-tls", "mountPath": KEYS, "readOnly": True}
    pod["volumes"] = [*(pod.get("volumes") or []), volume]
    container["volumeMounts"] = [*(container.get("volumeMounts") or []), mount]
    container["args"] = ["dask", *arguments, *SECURE]
    # A stock manifest's probes ask the HTTP port, which is closed.
    for probe in ("livenessProbe", "readinessProbe", "startupProbe"):
        if "httpGet" in (container.get(probe) or {}):
            del container[probe]
    return container
