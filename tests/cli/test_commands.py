import json
import subprocess
import sys

import numpy as np
import pytest
from helpers import PLANT

import dswitch
from dswitch import examples


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=pytest.mark.slow if n in ("battery", "mine") else ()) for n in examples.names()],
)
def test_each_example_solves_and_its_policy_earns_its_value(name, cli, tmp_path):
    assert f"\n{name} " in "\n" + cli("examples")[1]
    (tmp_path / "mine.toml").write_text(cli("examples", name)[1])
    quick = ["--set", "method.paths=8000"] if name == "ten-factor" else ["--tolerance", "1e-2"]
    status, out, _ = cli("solve", "mine.toml", "-o", "a.zarr", *quick, "--json")
    solved, run = json.loads(out), json.loads(cli("simulate", "a.zarr", "--paths", "4000", "--json")[1])
    assert status == 0 and solved["warning"] is None
    for regime, value in solved["initial_value"].items():
        assert (
            abs(run["mean"][regime] - value)
            <= 4 * run["standard_error"][regime] + solved["initial_error"][regime]
        )


def test_the_commands_in_turn(cli, tmp_path):
    (tmp_path / "p.toml").write_text(PLANT)
    assert "the plan fits" in cli("check", "p.toml")[1]
    first = cli("solve", "p.toml", "-o", "a.zarr")[1]
    value = dswitch.solve(dswitch.load("p.toml")).initial_value.values
    np.testing.assert_allclose([float(line.split()[1]) for line in first.splitlines()[1:3]], value, rtol=1e-3)
    assert "already solved" in cli("solve", "p.toml", "-o", "a.zarr")[1]
    assert "13 decision dates" in cli("info", "a.zarr")[1]
    assert json.loads(cli("info", "a.zarr", "--json")[1])["status"] == "complete"
    assert "Switches" in cli("simulate", "a.zarr", "--paths", "1e3")[1]
    (tmp_path / "x.csv").write_text("time,x\n" + "".join(f"{k / 12:.6f},1.2\n" for k in range(13)))
    assert "0.9516" in cli("simulate", "a.zarr", "--paths", "x.csv")[1]
    assert "95% interval" in cli("bounds", "a.zarr", "--paths", "200")[1]
    interval = json.loads(cli("bounds", "a.zarr", "--json", "--paths", "200")[1])
    assert interval["lower"]["on"] < interval["upper"]["on"] == pytest.approx(value[1], rel=0.02)
    assert cli("plot", "a.zarr", "-o", "a.svg", "--time", "0.25", "--regime", "on")[0] == 0
    assert "<svg" in (tmp_path / "a.svg").read_text()


def test_settings(cli, tmp_path):
    (tmp_path / "p.toml").write_text(PLANT + "[method]\npoints = 50\n")
    words = ["--set", "parameters.strike=-1", "regime.on.profit=1 - strike", "p.toml", "--set", "discount=0"]
    for method in (["--steps", "24"], ["--method", "marginal", "--set", "method.paths=99"]):
        assert json.loads(cli("solve", *words, *method, "--json")[1])["initial_value"] == pytest.approx(
            {"off": 1.98, "on": 2}
        )


@pytest.mark.slow
def test_json_is_strict_and_a_miss_is_a_warning(cli):
    assert (
        json.loads(cli("solve", "paper", "--set", "method.scheme=paper", "--json")[1])[
            "initial_error"
        ].popitem()[1]
        is None
    )
    status, out, err = cli("solve", "paper", "--tolerance", "1e-8", "--set", "method.budget=1e5", "--json")
    assert (
        status == 0 and "not met" in json.loads(out)["warning"] and "dswitch: warning: The tolerance" in err
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("solve papr", "Did you mean 'paper'"),
        ("solve paper --method marginl", "Did you mean 'marginal'"),
        ("solve paper --set horizon", "KEY=VALUE"),
        ("solve paper --tolerance 0", "method.tolerance"),
        ("solve paper --workers 2 --cluster c.toml", "only one"),
        ("check ten-factor --method markovian", "does not fit"),
        ("check paper --workers 2 --memory 10MB", "10 MB"),
        ("check paper --method marginal --steps 1000000000", "over its limit"),
        ("examples plan", "Did you mean 'plant'"),
        ("info nothing", "does not exist"),
        ("simulate .", "not a dswitch store"),
    ],
)
def test_bad_input(cli, words, message):
    status, out, err = cli(*words.split())
    assert (status, out) == (2, "") and message in err


@pytest.mark.slow
def test_a_new_problem_compiles_nothing(cli, tmp_path):
    (tmp_path / "p.toml").write_text(PLANT)
    cli("solve", "p.toml", "-o", "a.zarr")
    script = """
from numba.core import event
from dswitch.cli import main
with event.install_recorder("numba:compile") as compiled:
    main(["solve", "p.toml", "-o", "b.zarr", "--set", "regime.on.profit=exp(x) - 1", "cost.off.on=x^2"])
print(len(compiled.buffer))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split()[-1] == "0"
