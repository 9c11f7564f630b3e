import hard_problems
import honesty
import numpy as np
import pytest
import standard
from helpers import assert_same_bits, assert_within_error, black_scholes, claim, plant
from references import finite_differences, paper_form

import dswitch
from dswitch import Markovian
from dswitch.errors import SolverWarning


@pytest.mark.parametrize(
    ("case", "tolerance"),
    [
        (standard.paper(), 1e-5),
        (standard.put(), 2e-5),
        (standard.max_call(2), 1e-4),
        (standard.tolling(1), 1e-4),
    ],
)
def test_published_values(case, tolerance):
    result = dswitch.solve(case.problem, Markovian(tolerance=tolerance, save=2))
    assert case.error(result.initial_value.to_series()) < tolerance
    assert result.initial_error.max() <= tolerance * result.initial_value.max()


@pytest.mark.parametrize("number", range(len(honesty.KINDS)))
@pytest.mark.slow
def test_one_problem_of_each_kind_is_within_the_tolerance(number):
    """.ci/run takes more of the family."""
    found = honesty.trial(number)
    assert found.error <= found.tolerance and not found.warned


@pytest.mark.parametrize("x", [2.75, 2.9, 3.0, 3.2, 20.0])
def test_just_short_of_a_boundary(x):
    """Here every coarse solve switches at once, and they all agree."""
    result = dswitch.solve(dswitch.load("paper", {"state.x.initial": x}))
    exact = paper_form().value(x)
    assert np.abs(result.initial_value - exact).max() < 1e-3 * exact.max()


@pytest.mark.filterwarnings("ignore:The tolerance")
def test_free_switching_is_of_first_order_in_the_step():
    steps, case = np.array([32, 64, 128]), standard.paper()
    values = [
        dswitch.solve(case.problem, Markovian(steps=n, tolerance=1e-4, save=2)).initial_value[0]
        for n in steps
    ]
    slope = np.polyfit(np.log(steps), np.log(case.value["one"] - np.array(values)), 1)[0]
    assert slope == pytest.approx(-1, abs=0.1)


GBM = {"initial": 1.0, "volatility": "0.4 * s"}
CLOSED_FORMS = {
    "call": (claim({"s": GBM}, "max(s - 1.1, 0)"), black_scholes(1, 1.1, 0.4)[0]),
    "digital": (claim({"s": GBM}, "s > 1"), 1 - black_scholes(1, 1, 0.4)[1]),
    "exchange": (
        claim(
            {"s": GBM, "u": {"initial": 0.9, "volatility": "0.3 * u"}},
            "max(s - u, 0)",
            decisions=4,
            correlation={"default": -0.5},
        ),
        black_scholes(1, 0.9, 0.37**0.5)[0],
    ),
    "one noise for two": (
        claim(
            {"s": GBM, "u": {"initial": 1.0, "volatility": "0.23 * u"}}, "s * u", correlation={"default": 1}
        ),
        np.exp(0.4 * 0.23),
    ),
    "timed volatility": (
        claim({"s": GBM | {"volatility": "where(t < 0.3, 0.8, 0.2) * s"}}, "max(s - 1, 0)"),
        black_scholes(1, 1, (0.3 * 0.64 + 0.7 * 0.04) ** 0.5)[0],
    ),
    "integral of noise": (
        claim({"w": {"initial": 0, "volatility": 1}, "a": {"initial": 0, "drift": "w"}}, "a^2"),
        1 / 3,
    ),
    "stochastic volatility": (
        claim(
            {"v": {"initial": 0, "volatility": 0.5}, "x": {"initial": 0, "volatility": "sqrt(1 + v^2)"}},
            "x^2",
        ),
        1.125,
    ),
    "reflected": (claim({"x": {"initial": 0, "volatility": 1, "min": 0}}, "x"), np.sqrt(2 / np.pi)),
    "no noise": (
        claim({"x": {"initial": 1, "drift": "-x"}}, "x", profit="x", discount=1),
        (1 + np.exp(-2)) / 2,
    ),
    "step curve": (
        claim({"s": GBM}, 0, profit="f * s", curve={"f": {"times": [0, 0.37, 1], "values": [1, -2, -2]}}),
        0.37 - 2 * 0.63,
    ),
    "four states": (
        claim(
            {n: {"initial": 0, "volatility": 1} for n in "abcd"},
            "(a + b + c + d)^2",
            decisions=1,
            correlation={"default": 0.25},
        ),
        7,
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    problem, exact = CLOSED_FORMS[name]
    result = dswitch.solve(problem, Markovian(save=2, tolerance=1e-2 if name == "four states" else 1e-3))
    assert result.initial_value.item() == pytest.approx(exact, rel=1e-3)


def test_a_store_that_empties():
    """With a driftless price, the level sells at once: the regime drives a state that has no noise."""
    regimes = {"hold": {}, "sell": {"drift": {"level": "-2 * (level > 0)"}, "profit": "2 * s * (level > 0)"}}
    states = {"s": GBM, "level": {"initial": 0.7, "min": 0, "max": 1}}
    result = dswitch.solve(
        dswitch.Problem(horizon=1, discount=0.2, state=states, regime=regimes, cost={"default": 0})
    )
    assert_within_error(result, 2 * (1 - np.exp(-0.2 * 0.35)) / 0.2, 1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dear", [0.2, np.inf])
def test_a_cost_that_jumps(dear):
    problem = plant(cost={"off": {"on": f"where(x > 0.5, 0.02, {dear})"}, "on": {"off": 0.02}})
    x = 0.5 + (np.arange(-2000, 1500) + 0.5) / 500
    cost = np.zeros((2, 2, len(x)))
    cost[0, 1], cost[1, 0] = np.where(x > 0.5, 0.02, dear), 0.02
    motion = ([lambda x: -2 * x] * 2, [lambda x: 1.0] * 2, [lambda t, x: 0.0, lambda t, x: x - 0.2])
    exact = [
        np.interp(0, x, v)
        for v in finite_differences(x, *motion, np.zeros((2, len(x))), cost, 1, 0.1, 12, 600)
    ]
    result = dswitch.solve(problem, Markovian(budget=1e8))
    np.testing.assert_allclose(result.initial_value, exact, atol=1e-3 * max(exact))


def test_callables_give_the_expressions_value():
    state = {"x": {"initial": 0.0, "drift": lambda x: -2 * x, "volatility": lambda: 1.0}}
    called = plant(state=state, regime={"off": {}, "on": {"profit": lambda x: x - 0.2}})
    method = Markovian(steps=48, points=101)
    np.testing.assert_allclose(
        dswitch.solve(called, method).initial_value, dswitch.solve(plant(), method).initial_value, rtol=1e-5
    )


@pytest.mark.filterwarnings("error")
def test_a_value_of_zero_is_not_refined_for_ever():
    result = dswitch.solve(claim({"w": {"initial": 0, "volatility": 2}}, "w", decisions=3))
    assert abs(result.initial_value.item()) < 1e-12 and result.sizes["w"] < 200


def test_a_missed_tolerance_is_reported():
    with pytest.warns(SolverWarning, match="tolerance of 1e-09 was not met.*method.budget"):
        result = dswitch.solve(dswitch.load("paper"), Markovian(tolerance=1e-9, budget=1e6))
    assert "not met" in result.attrs["warning"]


def test_fewer_dates_are_saved():
    whole, few = dswitch.solve(plant()), dswitch.solve(plant(), Markovian(save=4))
    assert (whole.sizes["time"], few.sizes["time"]) == (13, 4)
    assert_same_bits(whole.sel(time=few.time), few)


def test_a_call_five_deviations_out_of_the_money():
    problem, exact = hard_problems.far_payoff(np.random.default_rng([23, 12]))
    assert_within_error(dswitch.solve(problem), exact, 1e-3)
