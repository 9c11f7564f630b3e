"""No Kubernetes runs here. Manifests are checked against the operator's schema, and kubectl is a mock."""

import importlib.util
import json
import os
import pty
import signal
import subprocess
import sys
import time
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import urlopen

import pytest
import yaml
from deploy.support import DEPLOY, LONG, have_ended, recipe, until
from helpers import assert_same_bits

from dswitch.cluster.launch import connect
from dswitch.errors import InputError, RunError

MANIFEST = DEPLOY / "kubernetes" / "cluster.yaml"


def closed(schema):
    """Kubernetes drops fields that a schema does not name. Make them errors."""
    if isinstance(schema, list):
        return [closed(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    schema = {key: closed(value) for key, value in schema.items()}
    if schema.get("type") == "object" and "properties" in schema:
        schema.setdefault("additionalProperties", False)
    return schema


def faults(manifest):
    import jsonschema

    package = Path(importlib.util.find_spec("dask_kubernetes").origin).parent
    (path,) = package.glob("**/crds/daskcluster.yaml")
    definition = yaml.safe_load(path.read_text())["spec"]
    (version,) = definition["versions"]
    schema = closed(version["schema"]["openAPIV3Schema"])
    # The API server checks these three itself.
    schema["properties"] |= {
        "apiVersion": {"const": f"{definition['group']}/{version['name']}"},
        "kind": {"const": definition["names"]["kind"]},
        "metadata": {"type": "object", "required": ["name"]},
    }
    return [error.message for error in jsonschema.Draft7Validator(schema).iter_errors(manifest)]


def test_manifest_fits_the_operators_schema():
    assert faults(yaml.safe_load(MANIFEST.read_text())) == []


@pytest.mark.parametrize(("field", "misspelt"), [("resources:", "resorces"), ("envFrom:", "envfrom")])
def test_a_misspelt_field_does_not(field, misspelt):
    found = faults(yaml.safe_load(MANIFEST.read_text().replace(field, f"{misspelt}:")))
    assert found and all(misspelt in fault for fault in found)


def test_objects_sent_are_valid_and_are_deleted_if_no_scheduler_starts(kubernetes):
    (kubernetes / "no-operator").touch()
    file = recipe("kubernetes", ("wait = 600", "wait = 1"), ("workers = 2", "workers = 7"))
    with pytest.raises(RunError, match="not ready within 1 s"), connect(cluster=file):
        pass
    cluster, secret, deleted = (
        json.loads((kubernetes / f"{name}.json").read_text()) for name in ("DaskCluster", "Secret", "deleted")
    )
    assert faults(cluster) == []
    assert cluster["spec"]["worker"]["replicas"] == 7
    assert cluster["spec"]["idleTimeout"] == 600
    assert secret["stringData"]["tls.key"].splitlines()[5] not in json.dumps(cluster)
    assert secret["metadata"]["ownerReferences"][0]["uid"] == cluster["metadata"]["uid"]
    assert deleted == f"daskcluster/{cluster['metadata']['name']}"


def kept(folder, name):
    return json.loads((folder / f"{name}.json").read_text())


def test_a_run_goes_on_after_its_port_forward_drops(kubernetes, gate, log):
    with connect(cluster=recipe("kubernetes")) as client:
        with gate.held_solve(client, "store") as solving:
            os.kill(kept(kubernetes, "forward-8786"), signal.SIGKILL)
            until(lambda: "is repeated" in log.text or solving.done(), "the client to reconnect")
        assert_same_bits(solving.result(), gate.undisturbed())
    assert "port-forward dropped" in log.text


def test_the_operator_can_learn_when_the_client_left_and_nothing_else(kubernetes):
    edits = ("workers = 2", "workers = 1"), ("threads = 1", "threads = 3")
    with connect(cluster=recipe("kubernetes", *edits)) as client:
        assert list(client.nthreads().values()) == [3]
        api = f"http://127.0.0.1:{kept(kubernetes, 'pods')['ports']['http-dashboard']}/api/v1"

        def idle_since():
            with urlopen(f"{api}/check_idle") as answer:
                return json.load(answer)["idle_since"]

        assert idle_since() == 0
        client.close()
        until(idle_since, "the scheduler to be idle")
        assert idle_since() == idle_since() <= time.time()
        with pytest.raises(HTTPError, match="404"):
            urlopen(f"{api}/get_workers")


def test_a_closed_terminal_deletes_the_cluster(kubernetes):
    terminal, device = pty.openpty()
    command = [sys.executable, "-m", "dswitch", "solve", "paper", "-o", "store", *LONG]
    command += ["--cluster", recipe("kubernetes", ("workers = 2", "workers = 1"))]
    # As a login shell starts it: the terminal is its own, and hanging up has its usual effect.
    in_terminal = ["env", "--default-signal=HUP", "setsid", "--ctty", *command]
    with subprocess.Popen(in_terminal, stdin=device, stdout=device, stderr=device) as run:
        try:
            until(Path("store/.work/progress.json").exists, "a checkpoint", 180)
            os.close(device)
            os.close(terminal)
            assert run.wait(60) == 128 + signal.SIGHUP
        finally:
            run.kill()
    assert kept(kubernetes, "deleted").startswith("daskcluster/") and not Path("store/.claim").exists()
    until(lambda: have_ended(kept(kubernetes, "pods")["pids"]), "the pods to end")


@pytest.mark.parametrize(
    ("text", "message"),
    [("kind: Pod", "must be a named DaskCluster"), ("a: 1\nkey: opensesame: x", "line 2")],
)
def test_bad_manifest(kubernetes, text, message):
    file = recipe("kubernetes")
    Path("deploy/kubernetes/cluster.yaml").write_text(text)
    with pytest.raises(InputError, match=message) as caught, connect(cluster=file):
        pass
    assert "opensesame" not in str(caught.value)
