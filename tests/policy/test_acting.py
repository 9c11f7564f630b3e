"""decide, boundaries, sensitivities and plot."""

import numpy as np
import pytest
import standard
import xarray as xr
from helpers import black_scholes, claim, fixture, plant
from references import paper_form

import dswitch
from dswitch import Marginal, Markovian
from dswitch.errors import InputError, SolverWarning


@pytest.mark.parametrize("method", [Markovian(tolerance=1e-4), Marginal(paths=20_000)])
@pytest.mark.parametrize("time", [0, 0.5])
def test_decide_against_the_closed_form(method, time):
    x = np.array([2.0, 2.2, 3.6, 4.1])
    found = dswitch.decide(dswitch.solve(dswitch.load("paper"), method), time, {"x": x})
    assert found.action.values.tolist() == [["one"] * 4, ["one", "one", "two", "two"]]
    np.testing.assert_allclose(found.value, paper_form().value(x), rtol=3e-3)


def test_decide_on_the_grid_is_the_stored_policy():
    result = dswitch.solve(standard.max_call(2).problem)
    found = dswitch.decide(result, 1.0, {"s0": result.s0, "s1": result.s1})
    np.testing.assert_allclose(found.value, result.value.sel(time=1.0), atol=1e-9)
    assert (found.policy != result.policy.sel(time=1.0)).mean() < 0.001  # ties, to rounding


def test_decide_keeps_the_constraints_and_knows_dates():
    regimes = {"off": {}, "on": {"profit": "x - 0.2", "min_stay": 0.25}}
    result = dswitch.solve(plant(regime=regimes, max_switches=2, start="2027-01-01"))

    def action(time="2027-07-02T12:00", **history):
        return dswitch.decide(result, time, {"x": -1.0}, **history).action.sel(regime="on").item()

    assert [action(), action(held_for=0.25), action(switches_made=1), action(result.date[6])] == ["off"] * 4
    assert [action(held_for=0.2), action(switches_made=2)] == ["on"] * 2
    assert action(0.50001) == "off"
    with pytest.warns(SolverWarning, match=r"not a decision date.*2027-08-01"):
        assert action("2027-07-10") == "on"


def test_decide_refuses_or_warns():
    result = dswitch.solve(fixture("swing-by-switches"))
    for time, state, words in [
        (9, {"price": 40}, "outside"),
        (0, {}, "missing"),
        (0, {"price": -1}, "above 0"),
        (0, {"prise": 1}, "'price'"),
    ]:
        with pytest.raises(InputError, match=words):
            dswitch.decide(result, time, state)
    with pytest.raises(InputError, match="whole result"):
        dswitch.decide(result.isel(price=slice(3, None)), 0, {"price": 40})
    with pytest.warns(SolverWarning, match="extrapolated"):
        dswitch.decide(result, 0, {"price": 4000})


def test_boundaries_approach_the_closed_form():
    """Deciding every h moves a threshold by 0.5826 sigma sqrt(h) in the logarithm (Broadie,
    Glasserman and Kou)."""
    form = paper_form()
    for steps in (64, 1024):
        result = dswitch.solve(
            dswitch.load("paper"), Markovian(steps=steps, points=801, extent={"x": [1e-3, 1e3]}, save=2)
        )
        found = dswitch.boundaries(result, 0).sortby("x")
        assert found.regime.values.tolist() == ["two", "two", "one"]
        assert found.action_above.values.tolist() == ["one", "two", "two"]
        shifts = np.log(found.x.values / [form.floor, form.down, form.up]) * np.sqrt(steps)
        np.testing.assert_allclose(shifts, [-0.5826, 0.5826, -0.5826], atol=0.06)


@pytest.mark.parametrize(("method", "within"), [(Markovian(), 1e-3), (Marginal(paths=60_000), 0.05)])
def test_a_boundary_in_two_states_is_the_reduced_problems(method, within):
    states = {name: {"initial": 0.0, "drift": f"-2 * {name}", "volatility": 0.5**0.5} for name in "ab"}
    found = dswitch.boundaries(
        dswitch.solve(plant(state=states, regime={"off": {}, "on": {"profit": "a + b - 0.2"}}), method), 0.5
    )
    found = found.where((found.regime == "off") & (abs(found.a - found.b) < 1), drop=True)
    line = dswitch.boundaries(dswitch.solve(plant(), Markovian(tolerance=1e-4)), 0.5)
    assert found.sizes["crossing"] > 10
    np.testing.assert_allclose(found.a + found.b, line.x[line.regime == "off"].item(), atol=within)


@pytest.mark.parametrize("method", [Markovian(), Marginal(paths=20_000)])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_sensitivities_against_black_and_scholes(method, noise):
    states = {
        "s": {"initial": 90, "volatility": "0.3 * s"},
        "k": {"initial": 100, "volatility": f"{noise} * k" if noise else 0},
    }
    found = dswitch.sensitivities(dswitch.solve(claim(states, "max(s - k, 0)", decisions=4), method)).isel(
        regime=0
    )
    value, delta = black_scholes(90, 100, np.hypot(0.3, noise))
    errors = found.standard_error.fillna(0)
    assert (abs(found.sensitivity - [delta, (value - 90 * delta) / 100]) < 2e-3 + 3 * errors).all()
    assert errors.max() < 0.01


@pytest.mark.parametrize(
    ("case", "options"),
    [(standard.put(), {}), (standard.max_call(5), {"states": ["s1", "s3"], "at": {"s0": 80}})],
)
def test_plot(case, options, tmp_path):
    method = Marginal(paths=4000) if options else Markovian()
    figure = dswitch.plot(dswitch.solve(case.problem, method), tmp_path / "a.png", **options)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert [text.get_text() for text in figure.legends[0].texts] == ["holding", "exercised"]
    regions = figure.axes[-1]
    assert (regions.get_xlabel(), regions.get_ylabel()) == (("s1", "s3") if options else ("time", "s"))
    assert set(np.unique(regions.collections[0].get_array())) == {0, 1}
    assert ("s0 = 80" in figure.legends[0].get_title().get_text()) == bool(options)


def test_a_result_must_be_ours():
    with pytest.raises(InputError, match="no dswitch result"):
        dswitch.bounds(xr.Dataset())


def test_asking_for_a_jumps_rate_leaves_the_other_derivatives_as_they_were():
    problem = dswitch.Problem(
        horizon=1,
        decisions=2,
        parameters={"often": 1.0, "size": 0.5},
        state={"x": {"initial": 0, "volatility": 1}},
        jump={"kick": {"rate": "often", "to": {"x": "x + size"}}},
        regime={"wait": {"terminal": "x"}},
    )
    result = dswitch.solve(problem, dswitch.Markovian(points=24))
    both = dswitch.sensitivities(result, parameters=["often", "size"], paths=2000)
    assert both.sel(parameter=["size"]).equals(dswitch.sensitivities(result, parameters=["size"], paths=2000))
    assert (abs(both.sensitivity - [[0.5, 1.0]]) < 4 * both.standard_error).all()
