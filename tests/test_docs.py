import re
import shlex
from pathlib import Path

import pytest

import dswitch
from dswitch import methods

ROOT = Path(__file__).parents[1]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.filterwarnings("error::dswitch.errors.SolverWarning")
def test_the_tutorial(cli):
    names = {}
    for language, code in blocks("docs/tutorial.md"):
        if language == "python":
            exec(code, names)
        elif language == "sh":
            for line in code.splitlines():
                status, _, err = cli(*shlex.split(line)[1:])
                assert status == 0 and "warning" not in err, (line, err)
        else:
            Path({"csv": "forward.csv", "toml": "peaker.toml"}[language]).write_text(code)
    assert Path("peaker.png").exists() and "again" in names


def test_the_readmes_problem(cli):
    Path("plant.toml").write_text(dict(blocks("README.md"))["toml"])
    assert cli("solve", "plant.toml", "-o", "plant.zarr")[0] == 0
    exec(dict(blocks("README.md"))["python"], {})


def test_the_example_of_callables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(dict(blocks("docs/problems.md"))["python"], names := {"dswitch": dswitch})
    assert (names["result"].initial_value > 0).all()


def test_every_option_is_documented():
    page = (ROOT / "docs/methods.md").read_text(encoding="utf-8")
    assert [
        name
        for kind in methods.METHODS.values()
        for name in methods.option_names(kind)
        if f"`{name}`" not in page
    ] == []
