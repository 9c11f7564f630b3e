"""Problems with something that fits between points or steps, or with an error of an unusual order.

The random families are in scripts/hard_problems.py, and test_tuned.py takes one problem of each.
"""

import json

import numpy as np
import pytest
from hard_problems import Market
from helpers import assert_same_bits, assert_within_error, claim
from scipy import stats

import dswitch
from dswitch import InputError, Marginal, Markovian, SolverWarning, solver

MARKET = Market(spot=100, rate=0.05, sigma=0.2, horizon=1.0)
NORMAL, W = stats.norm(), {"initial": 0, "volatility": 1}
IN_RANGE = 100 * np.exp(-0.05) * np.diff(MARKET.law(1).cdf([106, 107]))[0]
WINDOW = "-max(s - 100, 0) * (0.1013 < t < 0.1027)"


def paying(terminal, **keys):
    return MARKET.problem(regime={"live": {"terminal": terminal}}, decisions=1, **keys)


def stopping(states, cost, **keys):
    regimes = {"live": {}, "done": {}}
    return dswitch.Problem(horizon=1, state=states, regime=regimes, cost={"live": {"done": cost}}, **keys)


CLOSED_FORMS = {
    "range": (paying("100 * (106 < s and s < 107)"), [IN_RANGE]),
    "range by a polynomial": (paying("100 * (s * s - 213 * s + 11342 < 0)"), [IN_RANGE]),
    "range by floor": (paying("100 * (floor(s) == 106)"), [IN_RANGE]),
    "range by a definition": (paying("100 * above * (s < 107)", define={"above": "s > 106"}), [IN_RANGE]),
    "range by a callable": (paying(lambda s: 100.0 * (np.abs(s - 106.5) < 0.5)), [IN_RANGE]),
    "range in a cost": MARKET.option("-100 * (106 < s < 107) * (t > 0.99)", IN_RANGE, decisions=4),
    "range between far-apart lines": (
        claim({"x": W, "y": W}, "0.59 < x - y < 0.6", decisions=1),
        np.diff(NORMAL.cdf(np.array([0.59, 0.6]) / 2**0.5)),
    ),
    "far digital": (claim({"w": W}, "w > 5", decisions=1), [NORMAL.sf(5)]),
    "window": MARKET.option(WINDOW, MARKET.call(100, 0.1027)),
    "instant": MARKET.option("-max(s - 100, 0) * (t == 0.3717)", MARKET.call(100, 0.3717)),
    "window in a curve": MARKET.option(
        "-max(s - 100, 0) * open",
        MARKET.call(100, 0.3141),
        curve={"open": {"times": [0, 0.31, 0.3141, 1], "values": [0, 1, 0, 0]}},
    ),
    "window with min_stay": (
        MARKET.problem(regime={"live": {}, "done": {"min_stay": 0.1}}, cost={"live": {"done": WINDOW}}),
        [MARKET.call(100, 0.1027), 0],
    ),
    "spike between decisions": (
        MARKET.problem(regime={"on": {"profit": "365 * s * (0.5513 < t < 0.5513 + 1 / 365)"}}, decisions=4),
        [100],
    ),
    "one-touch": MARKET.option("-(s >= 120)", MARKET.touch(120)),
    "moving barrier": (stopping({"w": W}, "-(w >= 1 + t)"), [NORMAL.cdf(-2) + np.exp(-2) / 2, 0]),
    "absorbed": (
        claim(
            {"s": {"initial": 100, "volatility": "16 * max(s, 0)^0.25", "min": 0}},
            "max(80 - s, 0)",
            horizon=5,
            decisions=1,
        ),
        [32.546832],
    ),
    "opposite twins": (
        claim({"x": W, "y": W}, "x + y > 0.1", decisions=1, correlation={"default": -0.99}),
        [NORMAL.sf(0.1 / 0.02**0.5)],
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    problem, exact = CLOSED_FORMS[name]
    assert_within_error(dswitch.solve(problem, Markovian(save=2)), exact, 1.01e-3)


TOO_FINE = {
    "narrow peak at s = 106.005": MARKET.option("-(106 < s < 106.01)", MARKET.touch(106)),
    "within a time of": (
        stopping({"x": {"initial": 0, "drift": -1, "volatility": 0.02}}, "-max(x, 0)"),
        [0.02**2 / 2 / np.e, 0],
    ),
    "narrow peak at . = 0.32": (
        claim({"x": W, "y": W}, lambda x, y: 1.0 * (np.hypot(x - 0.325, y - 0.325) < 0.03), decisions=1),
        [stats.ncx2.cdf(0.03**2, 2, 2 * 0.325**2)],
    ),
}


@pytest.mark.parametrize("words", TOO_FINE)
def test_what_is_too_fine_for_the_budget_is_named_and_counted(words):
    problem, exact = TOO_FINE[words]
    with pytest.warns(SolverWarning, match=f"was not met.*{words[:-2]}"):
        result = dswitch.solve(problem, Markovian(budget=1e7, save=2))
    assert (np.abs(result.initial_value.values - exact) <= result.initial_error.values).all()


def test_steps_that_miss_a_window_are_reported():
    problem, exact = CLOSED_FORMS["window"]
    with pytest.warns(SolverWarning, match="method.steps"):
        result = dswitch.solve(problem, Markovian(steps=50))
    assert result.initial_error[0] >= abs(exact[0] - result.initial_value[0]) > 1


@pytest.mark.filterwarnings("ignore:The result holds")
@pytest.mark.parametrize("method", [Markovian(), Markovian(save=2), Marginal(paths=2000)], ids=repr)
def test_the_policy_acts_at_the_edge_of_a_window(method):
    problem, exact = CLOSED_FORMS["window"]
    result = dswitch.solve(problem, method)
    assert dswitch.decide(result, 0.1027, {"s": 104.0}).action.sel(regime="live") == "done"
    assert dswitch.decide(result, 0.2, {"s": 104.0}).action.sel(regime="live") == "live"
    run = dswitch.simulate(result, 4000).sel(regime="live")
    assert abs(run["mean"] - exact[0]) < 4 * run.standard_error


@pytest.mark.parametrize("name", ["range between far-apart lines", "barrier"])
def test_averages_have_the_same_bits_in_any_blocks(name):
    barrier = stopping({"x": W, "y": W}, "-(x + y / 3 >= 1) * (t < 0.7371)")
    problem = barrier if name == "barrier" else CLOSED_FORMS[name][0]
    whole = dswitch.solve(problem, Markovian(points=36))
    assert_same_bits(dswitch.solve(problem, Markovian(points=36, chunk=300)), whole)


def test_twin_prices_are_valued_on_a_small_lattice_and_saved_in_their_own_states():
    states = {"x": W, "y": W}
    problem = stopping(states, "-max(x - y, 0)", correlation={"default": 0.99})
    result = dswitch.solve(problem, Markovian(save=2))
    assert_within_error(result, [np.sqrt(0.02 / (2 * np.pi)), 0], 1e-3)
    method = json.loads(result.attrs["method"])
    assert np.prod(list(method["points"].values())) * method["steps"] < 2e7
    start = result.value.sel(time=0, regime="live", x=0, y=0)
    assert start == pytest.approx(result.initial_value[0].item(), rel=0.04)


def test_bounds_says_when_the_stated_problem_may_lie_outside():
    problem, exact = CLOSED_FORMS["one-touch"]
    interval = dswitch.bounds(dswitch.solve(problem), paths=500)
    assert interval.upper[0] < exact[0]
    assert (
        "NOT one for the problem as stated" in interval.attrs["note"] and "0.4026" in interval.attrs["note"]
    )
    assert "note" not in dswitch.bounds(dswitch.solve(dswitch.load("swing")), paths=500).attrs


def test_limits_are_refused_at_once():
    with pytest.raises(InputError, match=r"14 states move.*at most 12"):
        solver.plan(claim({f"x{a}": W for a in range(14)}, 0), Markovian())
    for method, option in ((Markovian, "steps"), (Marginal, "paths")):
        with pytest.raises(InputError, match=f"method.{option} .* over its limit"):
            method(**{option: 1e12})
    result = dswitch.solve(dswitch.load("swing"))
    with pytest.raises(InputError, match="over the limit"):
        dswitch.bounds(result, paths=10**12)
