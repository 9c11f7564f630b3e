import re
import sys
import tomllib
from pathlib import Path

import pytest

from dswitch.cluster.launch import connect
from dswitch.cluster.spec import KINDS, read_spec
from dswitch.errors import InputError

ROOT = Path(__file__).parents[2]
LOCAL = 'kind = "local"\nworkers = 1\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", r"(?s)kind is missing.*workers is missing"),
        ('kind = "slurn"\nworkers = 1', "Did you mean 'slurm'"),
        ('kind = ["local"]\nworkers = 1', "is unknown"),
        ('kind = "local"\nworker = 1', "Did you mean 'workers'"),
        ('kind = "local"\nworkers = true', "whole number"),
        ('kind = "local"\nworkers = 0', "at least 1"),
        (LOCAL + 'wait = "10 min"', "number of seconds"),
        (LOCAL + "wait = nan", "number of seconds"),
        (LOCAL + "options = 3", "must be a table"),
        (LOCAL + 'memory = "1GB"', r"go under \[options\]"),
        (LOCAL + 'options.memroy = "1GB"', "Did you mean 'memory'"),
        (LOCAL + "options.memory = 4", "must be a string"),
        (LOCAL + 'options.memory = "4"', "with its unit"),
        (LOCAL + 'options.memory = "plenty"', "with its unit"),
    ],
)
def test_bad_file(tmp_path, text, message):
    file = tmp_path / "cluster.toml"
    file.write_text(text)
    with pytest.raises(InputError, match=message) as caught, connect(cluster=str(file)):
        pass
    assert str(caught.value).startswith(str(file))


def test_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"absent\.toml"), connect(cluster=str(tmp_path / "absent.toml")):
        pass


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_has_a_recipe(kind):
    assert read_spec(ROOT / "deploy" / f"{kind}.toml").kind == kind


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "local"])
def test_a_missing_back_end_names_its_extra_and_libraries(kind, monkeypatch):
    extra = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"][kind]
    libraries = [re.match(r"[\w-]+", requirement)[0] for requirement in extra]
    for library in libraries:
        monkeypatch.setitem(sys.modules, library.replace("-", "_"), None)
    with pytest.raises(InputError) as caught, connect(cluster=str(ROOT / "deploy" / f"{kind}.toml")):
        pass
    assert f'pip install ".[{kind}]"' in str(caught.value)
    assert all(library in str(caught.value) for library in libraries)
