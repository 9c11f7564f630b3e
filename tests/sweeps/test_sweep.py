"""A sweep's table: its cases, their labels, and bad input."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import PLANT, plant

import dswitch
from dswitch import InputError, SolverWarning

SMALL = dswitch.Markovian(points=24)


def assert_as_alone(table, problem, over, method):
    for values in itertools.product(*over.values()):
        case = dict(zip(over, values, strict=True))
        alone = dswitch.solve(problem.replace(case), method)
        for name in ("initial_value", "initial_error"):
            np.testing.assert_array_equal(table[name].sel(case), alone[name])


@pytest.mark.parametrize(
    ("method", "on_workers"),
    [(None, True), (dswitch.Marginal(paths=500, seed=3), False)],
    ids=["lattice", "tree"],
)
def test_each_case_has_the_bits_of_its_own_solve(method, on_workers, request):
    over = {"discount": [0.0, 0.3], "regime.on.profit": ["x - 0.1", "x - 0.5"]}
    client = request.getfixturevalue("two_workers") if on_workers else None
    table = dswitch.sweep(plant(), over, method, client=client)
    assert table.initial_value.dims == (*over, "regime") and (table.message == "").all()
    assert len(np.unique(table.initial_value)) == 8
    assert_as_alone(table, plant(), over, method)


def test_keys_of_the_method_are_laid_over_it():
    table = dswitch.sweep(plant(), {"method.steps": [12, 24]}, SMALL)
    alone = dswitch.solve(plant(), dswitch.Markovian(points=24, steps=24))
    np.testing.assert_array_equal(table.initial_value.sel({"method.steps": 24}), alone.initial_value)


def test_coordinates_select_and_plot(tmp_path):
    from matplotlib.figure import Figure

    over = {"discount": np.linspace(0, 0.2, 3), "regime.on.profit": ["x", "2 * x"]}
    table = dswitch.sweep(plant(), over, SMALL, store=tmp_path)
    for opened in (table, xr.open_zarr(tmp_path)):
        value = opened.initial_value.sel(regime="off")
        (line,) = value.sel({"regime.on.profit": "x"}).plot(ax=Figure().subplots())
        np.testing.assert_array_equal(line.get_xdata(), over["discount"])
        value.sel(discount=0.1).plot(ax=Figure().subplots())
        assert len(value.plot.line(x="discount", ax=Figure().subplots())) == 2


def test_named_curves_and_callables(two_workers):
    curves = {"low": pd.Series([0.1, 0.2], [0.0, 0.5]), "high": pd.Series([0.4, 0.3], [0.0, 0.5])}
    profits = {"plain": lambda x, k: x - k, "double": lambda x, k: 2 * (x - k)}

    def problem(curve, profit):
        return plant(curve={"k": curve}, regime={"off": {}, "on": {"profit": profit}})

    over = {"curve.k": curves, "regime.on.profit": profits, "discount": [0.1]}
    table = dswitch.sweep(problem(curves["low"], "x - k"), over, SMALL, client=two_workers)
    for curve, profit in itertools.product(curves, profits):
        np.testing.assert_array_equal(
            table.initial_value.sel({"curve.k": curve, "regime.on.profit": profit, "discount": 0.1}),
            dswitch.solve(problem(curves[curve], profits[profit]), SMALL).initial_value,
        )


def test_a_failed_case_is_nan_and_the_others_stand():
    def broken(x):
        raise ZeroDivisionError("no price")

    profits = {"sound": "x", "unknown": "x - y", "undefined": "log(x)", "raising": broken}
    with pytest.warns(SolverWarning, match="3 of 4 cases failed.*regime.on.profit = unknown"):
        table = dswitch.sweep(plant(), {"regime.on.profit": profits}, SMALL)
    assert np.isnan(table.initial_value).all("regime").values.tolist() == [False, True, True, True]
    sound, *messages = table.message.values
    assert sound == "" and all("regime.on.profit" in message for message in messages)


def test_a_cases_warning_comes_back_from_its_worker(two_workers):
    with pytest.warns(SolverWarning, match="1 of 2 cases gave a warning.*min_stay = 2") as seen:
        table = dswitch.sweep(plant(), {"regime.on.min_stay": [0, 2]}, SMALL, client=two_workers)
    assert len(seen) == 1 and table.warning[0] == "" and "longer than the horizon" in table.warning[1].item()


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({}, "expected dotted keys"),
        ({"discount": 0.1}, r"For one value, write \[0.1\]"),
        ({"discount": []}, "empty"),
        ({"discount": [0.1, 0.1]}, "more than once"),
        ({"discont": [0.1]}, "No case of the sweep can be solved.*discount"),
        ({"state.y.initial": [0.1]}, "No case of the sweep can be solved"),
        ({"cost": [{}], "cost.default": [1]}, "set the same key"),
        ({"regime.on.profit": [lambda x: x]}, "Name the values"),
        ({"discount": range(1001), "horizon": range(1, 1001)}, "over the limit"),
    ],
)
def test_bad_axes(over, message):
    with pytest.raises(InputError, match=message):
        dswitch.sweep(plant(), over)


def test_the_command(cli):
    Path("plant.toml").write_text(PLANT)
    over = ["parameters.strike=0.1,0.2", "regime.on.profit=max(x,0)-strike,x-strike,y"]
    words = ["sweep", "--over", *over, "plant.toml", "--set", "method.points=24", "-o", "table", "--keep"]
    status, out, errors = cli(*words)
    assert status == 0 and "2 of 6 cases failed" in errors and out.count("failed") == 3
    assert "already solved" in cli(*words)[1]

    cases = json.loads(cli("info", "table", "--json", "--verify")[1])["cases"]
    alone = json.loads(cli("solve", "plant.toml", "--set", "method.points=24", "--json")[1])
    assert cases[4]["keys"] == {"parameters.strike": 0.2, "regime.on.profit": "x-strike"}
    assert cases[4]["initial_value"] == alone["initial_value"]
    assert cases[5]["initial_value"] == {"off": None, "on": None} and cases[5]["message"]
    assert cli("info", f"table/{cases[4]['store']}")[0] == 0
    status, _, errors = cli("bounds", "table")
    assert status == 2 and "sweep's table" in errors
    assert "no space after a comma" in cli("sweep", "plant.toml", "--over", "discount=0.1,")[2]
