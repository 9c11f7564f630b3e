"""No Kubernetes runs here. Manifests are checked against the operator's schema, and kubectl is a mock."""

import importlib.util
import json
from pathlib import Path

import pytest
import yaml
from deploy.support import DEPLOY, recipe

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
    assert secret["stringData"]["tls.key"].splitlines()[5] not in json.dumps(cluster)
    assert secret["metadata"]["ownerReferences"][0]["uid"] == cluster["metadata"]["uid"]
    assert deleted == f"daskcluster/{cluster['metadata']['name']}"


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
