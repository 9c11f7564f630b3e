import pytest
from helpers import PLANT, plant

import dswitch
from dswitch.errors import InputError, SolverWarning


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_encodings_read_the_same(tmp_path, encoding, newline):
    (tmp_path / "clean.toml").write_text(PLANT)
    (tmp_path / "other.toml").write_bytes(f"# in €\n{PLANT}".replace("\n", newline).encode(encoding))
    assert dswitch.load(tmp_path / "other.toml").source == dswitch.load(tmp_path / "clean.toml").source


THREE = "".join(f"[state.{name}]\ninitial = 0\nvolatility = 1\n" for name in "yz")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("horizon", "horizen", ["horizen", "'horizon'"]),
        ("volatility", "volatilty", ["state.x.volatilty", "'volatility'"]),
        ("x - strike", "x - strik", ["regime.on.profit", "'strike'"]),
        ("default = 0.02", "off.onn = 1", ["cost.off.onn", "'on'"]),
        ("initial = 0.0", "initial = 0,5", ["line", "point"]),
        ("initial = 0.0", 'initial = 0\nscale = "log"', ["state.x.initial", "positive"]),
        ("initial = 0.0", "initial = 0\nmin = 1", ["state.x.initial", "min"]),
        ("initial = 0.0", "", ["state.x.initial", "missing"]),
        ("horizon = 1.0", "horizon = -1", ["horizon", "above 0"]),
        ("decisions = 12", "decisions = 2.5", ["decisions", "whole"]),
        (
            "[cost]",
            THREE + "[correlation]\ndefault = -0.9\n[cost]",
            ["correlation", "x, y, z", "semidefinite"],
        ),
        ("[cost]", THREE + "[correlation]\nx.y = 0.1\ny.x = 0.2\n[cost]", ["correlation.x.y", "disagree"]),
        ("[cost]", "[method]\ntolerence = 1e-3\n[cost]", ["method.tolerence", "'tolerance'"]),
        ("[cost]", "[method]\nsteps = 50\n[cost]", ["method.steps", "60"]),
        ("[cost]", "[method]\nspacing = 0.1\n[cost]", ["method.spacing", "paper"]),
        ("[cost]", "[method]\npoints = 1e12\n[cost]", ["does not fit", "method.points"]),
        ("[cost]", "[method]\nnodes = 1e12\n[cost]", ["does not fit", "method.nodes"]),
        ("[cost]", "#" * 2**23 + "\n[cost]", ["limit"]),
        ("-2 * x", "50 * x^3", ["without bound"]),
    ],
    ids=lambda value: str(value)[:24],
)
def test_bad_files_exit_with_one_message(cli, tmp_path, old, new, words):
    (tmp_path / "bad.toml").write_text(PLANT.replace(old, new))
    status, out, err = cli("solve", "bad.toml", "-o", "out.zarr")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert all(word in err for word in words), err
    assert not (tmp_path / "out.zarr").exists()


def test_a_loop_that_earns_money():
    costs = {"off": {"on": -0.1}, "on": {"off": 0.05}}
    with pytest.raises(InputError, match="loop of switches between off, on earns money"):
        dswitch.solve(plant(decisions=None, cost=costs))
    idle = plant(cost=costs, regime={"off": {}, "on": {}}, discount=0)
    assert dswitch.solve(idle).initial_value.values == pytest.approx([7 * 0.1 - 6 * 0.05, 6 * 0.05])


def test_a_cheaper_detour_is_named():
    regimes = {"off": {}, "half": {"profit": "x"}, "on": {"profit": "2 * x"}}
    with pytest.warns(SolverWarning, match=r"cost\.off\.on is 1, but going through half costs 0\.2"):
        dswitch.solve(plant(regime=regimes, cost={"default": 0.1, "off": {"on": 1}}))


def test_likely_slips_are_warned_of():
    with pytest.warns(SolverWarning, match="every switch is forbidden"):
        dswitch.solve(plant(cost=None))
    with pytest.warns(SolverWarning, match=r"regime\.on\.min_stay is 8.*longer than the horizon"):
        dswitch.solve(plant(regime={"off": {}, "on": {"profit": "x", "min_stay": 8}}))


def test_a_misspelt_override_is_not_ignored():
    with pytest.raises(InputError, match="Did you mean 'strike'"):
        dswitch.load("swing", {"parameters.strik": 3})
