"""The Kubernetes objects of one run: the user's DaskCluster, with TLS put in, and its Secret."""

import copy
from typing import Any

import yaml
from distributed import Security

from dswitch.cluster import idle, no_http
from dswitch.cluster.spec import ClusterSpec

PORT = 8786
# The operator's schema takes a probe's or a service's target by name only.
PORT_NAME = "tcp-comm"
KEYS = "/etc/dswitch-tls"
SECURE = [
    *("--protocol", "tls", "--tls-ca-file", f"{KEYS}/tls.crt"),
    *("--tls-cert", f"{KEYS}/tls.crt", "--tls-key", f"{KEYS}/tls.key"),
]
NO_HTTP = ["--no-dashboard", "--dashboard-address", no_http.ADDRESS, "--preload", no_http.PRELOAD]
DASHBOARD_PORT = 8787  # on the pod's own loopback, which only a port-forward reaches
IDLE_PORT = 8788
IDLE_PORT_NAME = "http-dashboard"  # the operator asks the port of this name whether the cluster is idle
IDLE_SECONDS = 600  # without a client, after which the operator deletes the cluster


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

    cluster["spec"].setdefault("idleTimeout", IDLE_SECONDS)

    scheduler = cluster["spec"]["scheduler"]
    http = NO_HTTP if spec.dashboard is None else ["--dashboard-address", f"127.0.0.1:{DASHBOARD_PORT}"]
    arguments = ["scheduler", "--host", "0.0.0.0", "--port", str(PORT), "--preload", idle.PRELOAD, *http]
    container = _secure(scheduler["spec"], name, arguments)
    ports = {PORT_NAME: PORT, IDLE_PORT_NAME: IDLE_PORT}
    container["ports"] = [
        {"name": label, "protocol": "TCP", "containerPort": port} for label, port in ports.items()
    ]
    container["readinessProbe"] = {"tcpSocket": {"port": PORT_NAME}, "periodSeconds": 5}
    container["env"] = [
        *(container.get("env") or []),
        {"name": "DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT", "value": f"{spec.wait:f}s"},
        {"name": idle.PORT_VARIABLE, "value": str(IDLE_PORT)},
    ]
    scheduler["service"] = {
        "type": "ClusterIP",
        "selector": {"dask.org/cluster-name": name, "dask.org/component": "scheduler"},
        "ports": [
            {"name": label, "protocol": "TCP", "port": port, "targetPort": label}
            for label, port in ports.items()
        ],
    }

    worker = cluster["spec"]["worker"]
    worker["replicas"] = spec.workers
    # The operator would give the workers a tcp:// address. Dask's own memory limit would be
    # the threads' share of the pod's; "1.0" is all of it.
    arguments = ["worker", f"tls://{name}-scheduler:{PORT}", "--name", "$(DASK_WORKER_NAME)"]
    arguments += ["--nthreads", str(spec.threads or 1), "--memory-limit", "1.0", *NO_HTTP]
    _secure(worker["spec"], name, arguments)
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
