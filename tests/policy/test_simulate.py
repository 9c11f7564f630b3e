import json
import sys

import numpy as np
import pytest
import xarray as xr
from helpers import claim, plant
from scipy.stats import norm

import dswitch
from dswitch.errors import InputError, SolverWarning

TIMES = np.arange(25) / 24
PATHS = xr.Dataset(
    {"x": (("path", "time"), [np.full(25, 1.2), np.full(25, -1.0)])}, {"time": TIMES, "path": ["up", "down"]}
)


@pytest.fixture(scope="module")
def result():
    return dswitch.solve(plant(start="2027-01-01"))


def test_the_mean_is_the_value(result):
    run = dswitch.simulate(result)
    assert (abs(run["mean"] - result.initial_value) < 3.5 * run.standard_error).all()
    np.testing.assert_allclose(run.share.sum("operating"), 1)
    np.testing.assert_array_equal(run.date, result.date)


def test_quantiles_of_a_known_law():
    run = dswitch.simulate(
        dswitch.solve(claim({"w": {"initial": 0, "volatility": 2}}, "w", decisions=3)), 50_000
    )
    np.testing.assert_allclose(run.quantiles[0], 2 * norm.ppf(run.level), atol=0.1)
    assert run.standard_error.item() == pytest.approx(2 / 50_000**0.5, rel=0.02)


def test_given_paths_by_hand(result):
    run, annuity = dswitch.simulate(result, PATHS), (1 - np.exp(-0.1)) / 0.1
    np.testing.assert_allclose(run.profit, [[annuity - 0.02, 0], [annuity, -0.02]], atol=1e-12)
    assert run.switches.values.tolist() == [[1, 0], [0, 1]]
    assert (run.operation.sel(sample="up") == 1).all()


def test_every_given_time_counts(result):
    """Between two of the solver's own steps, a spike of height 1 and base 2e-3."""
    times = np.sort([*TIMES, 0.003, 0.004, 0.005])
    run = dswitch.simulate(result, xr.DataArray(1.2 + (times == 0.004), {"time": times}))
    assert run.profit.sel(regime="on").item() == pytest.approx((1 - np.exp(-0.1)) / 0.1 + 1e-3, abs=1e-6)


def test_a_csv_with_dates_is_the_xarray(result, tmp_path):
    dates = np.datetime64("2027-01-01T00:00") + np.arange(25) * np.timedelta64(365, "h")
    rows = [
        f"{date};{name};{x}".replace(".", ",") for date in dates for name, x in (("up", 1.2), ("down", -1.0))
    ]
    (tmp_path / "paths.csv").write_text("Time;Path;X\r\n" + "\r\n".join(rows), encoding="utf-16")
    expected = dswitch.simulate(result, PATHS).profit
    np.testing.assert_allclose(dswitch.simulate(result, tmp_path / "paths.csv").profit, expected)
    np.testing.assert_allclose(dswitch.simulate(result, PATHS.assign_coords(time=dates)).profit, expected)


def test_the_command_takes_the_options_that_messages_advise(cli, tmp_path):
    problem = plant(
        start="2027-01-01T00:00Z", horizon="2 / 365", decisions=2, discount=0, cost={"default": 0}
    )
    dswitch.solve(problem, store="r.zarr")
    rows = [f"0{day}/01/2027 01:00;0,250;0,300;0,350" for day in (1, 2, 3)]
    (tmp_path / "p.csv").write_text("\n".join(["time;x;x.1;x.2", *rows]))
    words = ["simulate", "r.zarr", "--json", "--paths", "p.csv", "--decimal", ","]
    assert "date_order" in cli(*words)[2]
    found = json.loads(cli(*words, "--date-order", "dmy", "--timezone", "Europe/Berlin")[1])
    assert (found["paths"], found["mean"]["on"]) == (3, pytest.approx(0.1 * 2 / 365))
    assert "over the limit" in cli("simulate", "r.zarr", "--paths", "1e12")[2]
    assert "none is given" in cli("simulate", "r.zarr", "--decimal", ",")[2]


def test_paths_must_fit_in_memory(result, monkeypatch):
    monkeypatch.setattr(sys.modules["dswitch.policy.simulate"], "machine_memory", lambda: 1e6)
    with pytest.raises(InputError, match="do not fit in this machine's memory"):
        dswitch.simulate(result, 100_000)


@pytest.mark.parametrize(
    ("paths", "words"),
    [
        (PATHS.isel(time=slice(20)), "cover 0 to the horizon"),
        (PATHS.drop_isel(time=2), "decision date"),
        (PATHS.rename(x="y"), "x is missing"),
        (PATHS.where(PATHS.time < 1), "nan"),
        (PATHS.isel(time=[0, 2, 1, 24]), "must rise"),
        (PATHS.assign(x_2=PATHS.x), "x_2 looks like another path"),
        ([1, 2], "expected a count"),
        (1e12, "over the limit of 1,000,000,000"),
    ],
)
def test_bad_paths(result, paths, words):
    with pytest.raises(InputError, match=words):
        dswitch.simulate(result, paths)


def test_paths_in_other_units_are_noticed(result):
    with pytest.warns(SolverWarning, match="2 of the 2 paths go beyond"):
        dswitch.simulate(result, PATHS * 100)


def test_the_policy_moves_a_driven_state():
    regimes = {"hold": {}, "sell": {"drift": {"level": "-2 * (level > 0)"}, "profit": "2 * x * (level > 0)"}}
    states = {
        "x": {"initial": 0, "drift": "-2 * x", "volatility": 1},
        "level": {"initial": 0.7, "min": 0, "max": 1},
    }
    result = dswitch.solve(plant(state=states, regime=regimes, discount=0), dswitch.Markovian(tolerance=1e-2))
    run = dswitch.simulate(result, PATHS).sel(regime="hold")
    np.testing.assert_allclose(run.state.sel(variable="level")[-1], [0, 0.7], atol=1e-12)
    np.testing.assert_allclose(run.profit, [0.7 * 1.2 - 0.02, 0])
    with pytest.raises(InputError, match="regime drives level"):
        dswitch.simulate(result, PATHS.assign(level=PATHS.x * 0))
