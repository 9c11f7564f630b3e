"""`Problem.replace` gives what the same keys would have given if they had been written at first."""

import pytest
from helpers import PLANT, plant

import dswitch
from dswitch import examples
from dswitch.problem.record import to_json

CURVED = (
    PLANT.replace("x - strike", "x - strike * k") + '[curve.k]\nfile = "a.csv"\ntime = "t"\ncolumn = "k"\n'
)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "a.csv").write_text("t,k\n0,1\n0.5,2\n1,3\n1.5,4\n2,5\n")
    (tmp_path / "b.csv").write_text("t,k\n0,7\n2,8\n")
    (tmp_path / "plant.toml").write_text(CURVED)
    return tmp_path / "plant.toml"


@pytest.mark.parametrize(
    "changes",
    [
        {"parameters.strike": 0.4, "discount": "strike / 2"},
        {"state.x.initial": 1, "cost.on.off": 0.5},
        {"horizon": 2},  # which needs the part of the curve that was cut off
        {"curve.k.file": "b.csv"},
    ],
)
def test_it_agrees_with_load_and_leaves_the_original(file, changes):
    problem = dswitch.load(file)
    before = to_json(problem)
    assert to_json(problem.replace({"max_switches": 2}).replace(changes)) == to_json(
        dswitch.load(file, changes | {"max_switches": 2})
    )
    assert to_json(problem.replace({})) == to_json(problem) == before


@pytest.mark.parametrize("name", examples.names())
def test_it_loses_no_key_of_an_example(name):
    problem = dswitch.load(name)
    assert to_json(problem.replace({})) == to_json(problem) and problem.replace({}).method == problem.method


def test_a_curves_file_is_not_read_again_for_another_key(file):
    problem = dswitch.load(file)
    (file.parent / "a.csv").unlink()
    assert problem.replace({"discount": 0.3}).curves["k"](0.75) == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"discont": 1}, "discount"),
        ({"state.y.initial": 1}, "state.y"),
        ([("discount", 1)], "expected a dict"),
    ],
)
def test_bad_keys(changes, message):
    with pytest.raises(dswitch.InputError, match=message):
        plant().replace(changes)


def test_the_regime_that_a_stock_implies_can_be_changed():
    problem = dswitch.load("swing").replace({"regime.run.profit": -1})
    assert problem.source["regime"] == {"run": {"profit": -1}}
