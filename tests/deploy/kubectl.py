"""A mock of kubectl and the Dask operator, which runs each pod's arguments as a local process.

Usage: kubectl.py FOLDER ARGUMENTS. The objects that it is sent are kept in FOLDER.
"""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

folder = Path(sys.argv[1])
verb, *arguments = (word for word in sys.argv[2:] if not word.startswith("--"))


def load(name):
    path = folder / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else None


def save(name, value):
    (folder / f"{name}.json").write_text(json.dumps(value))


def start_pod(pod, secret, name, replacements):
    container = pod["containers"][0]
    (volume,) = (v for v in pod["volumes"] if v["secret"]["secretName"] == secret["metadata"]["name"])
    (mount,) = (m for m in container["volumeMounts"] if m["name"] == volume["name"])
    words = container["args"]
    for old, new in {**replacements, mount["mountPath"]: folder, "$(DASK_WORKER_NAME)": name}.items():
        words = [word.replace(old, str(new)) for word in words]
    if "--host" not in words:
        words += ["--host", "127.0.0.1"]
    environment = os.environ | {entry["name"]: entry["value"] for entry in container.get("env", [])}
    with (folder / f"{name}.log").open("w") as log:
        command = [sys.executable, "-m", *words]
        return subprocess.Popen(command, env=environment, stdout=log, stderr=log, start_new_session=True).pid


def start_pods(cluster, secret):
    for name, text in secret["stringData"].items():
        (folder / name).write_text(text)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    scheduler, worker = cluster["spec"]["scheduler"], cluster["spec"]["worker"]
    (service,) = scheduler["service"]["ports"]
    ports = {entry["name"]: entry["containerPort"] for entry in scheduler["spec"]["containers"][0]["ports"]}
    listen = {"0.0.0.0": "127.0.0.1", str(ports[service["targetPort"]]): port}
    pids = [start_pod(scheduler["spec"], secret, "scheduler", listen)]
    address = f"{cluster['metadata']['name']}-scheduler:{service['port']}"
    assert f"tls://{address}" in worker["spec"]["containers"][0]["args"]
    for index in range(worker["replicas"]):
        pids.append(start_pod(worker["spec"], secret, f"worker-{index}", {address: f"127.0.0.1:{port}"}))
    save("pods", {"port": port, "pids": pids})


if verb == "create":
    body = json.load(sys.stdin)
    body["metadata"]["uid"] = f"uid-of-{body['kind']}"
    save(body["kind"], body)
    if body["kind"] == "Secret" and not (folder / "no-operator").exists():
        start_pods(load("DaskCluster"), body)
    print(json.dumps(body))
elif verb == "get":
    assert arguments[0] == f"deployment/{load('DaskCluster')['metadata']['name']}-scheduler"
    if pods := load("pods"):
        with socket.socket() as probe:
            ready = probe.connect_ex(("127.0.0.1", pods["port"])) == 0
        print(json.dumps({"status": {"readyReplicas": 1} if ready else {}}))
elif verb == "port-forward":
    print(f"Forwarding from 127.0.0.1:{load('pods')['port']} -> 8786", flush=True)
    signal.pause()
elif verb == "delete":
    save("deleted", arguments[0])
    for pid in (load("pods") or {"pids": []})["pids"]:
        with suppress(ProcessLookupError):
            os.killpg(pid, signal.SIGKILL)
else:
    sys.exit(f"unknown command {verb}")
