"""A mock of kubectl and the Dask operator, which runs each pod's arguments as a local process.

Usage: kubectl.py FOLDER ARGUMENTS. The objects that it is sent are kept in FOLDER.
"""

import asyncio
import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

DASHBOARD = 8787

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
    settings = {entry["name"]: entry["value"] for entry in container.get("env", [])}
    environment = os.environ | {key: str(replacements.get(value, value)) for key, value in settings.items()}
    with (folder / f"{name}.log").open("w") as log:
        command = [sys.executable, "-m", *words]
        return subprocess.Popen(command, env=environment, stdout=log, stderr=log, start_new_session=True).pid


def free_ports(count):
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


def start_pods(cluster, secret):
    """Each of the scheduler's ports becomes a free one on loopback."""
    for name, text in secret["stringData"].items():
        (folder / name).write_text(text)
    scheduler = cluster["spec"]["scheduler"]
    inner = {entry["name"]: entry["containerPort"] for entry in scheduler["spec"]["containers"][0]["ports"]}
    assert all(inner[entry["targetPort"]] == entry["port"] for entry in scheduler["service"]["ports"])
    ports = dict(zip(map(str, [*inner.values(), DASHBOARD]), free_ports(len(inner) + 1), strict=True))
    pid = start_pod(scheduler["spec"], secret, "scheduler", {"0.0.0.0": "127.0.0.1", **ports})
    named = {name: ports[str(port)] for name, port in inner.items()}
    save("pods", {"ports": ports | named, "comm": inner["tcp-comm"], "pids": [pid]})
    start_workers(cluster, secret, cluster["spec"]["worker"]["replicas"])


def start_workers(cluster, secret, replicas):
    pods, worker = load("pods"), cluster["spec"]["worker"]["spec"]
    address = f"{cluster['metadata']['name']}-scheduler:{pods['comm']}"
    assert f"tls://{address}" in worker["containers"][0]["args"]
    local = f"127.0.0.1:{pods['ports']['tcp-comm']}"
    for index in range(len(pods["pids"]) - 1, replicas):
        pods["pids"].append(start_pod(worker, secret, f"worker-{index}", {address: local}))
    save("pods", pods)


async def forward(local, remote):
    async def copy(reader, writer):
        with suppress(OSError):
            while data := await reader.read(2**16):
                writer.write(data)
                await writer.drain()
        writer.close()

    async def connect(reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", load("pods")["ports"][remote])
        await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))

    server = await asyncio.start_server(connect, "127.0.0.1", int(local or 0))
    save(f"forward-{remote}", os.getpid())
    print(f"Forwarding from 127.0.0.1:{server.sockets[0].getsockname()[1]} -> {remote}", flush=True)
    await server.serve_forever()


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
            ready = probe.connect_ex(("127.0.0.1", pods["ports"]["tcp-comm"])) == 0
        print(json.dumps({"status": {"readyReplicas": 1} if ready else {}}))
elif verb == "port-forward":
    asyncio.run(forward(*arguments[1].split(":")))
elif verb == "scale":
    assert arguments == [f"daskworkergroup/{load('DaskCluster')['metadata']['name']}-default"]
    start_workers(load("DaskCluster"), load("Secret"), int(sys.argv[-1].removeprefix("--replicas=")))
elif verb == "delete":
    save("deleted", arguments[0])
    for pid in (load("pods") or {"pids": []})["pids"]:
        with suppress(ProcessLookupError):
            os.killpg(pid, signal.SIGKILL)
else:
    sys.exit(f"unknown command {verb}")
