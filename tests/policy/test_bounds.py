import numpy as np
import pytest
import standard
from helpers import assert_same_bits, black_scholes, claim, plant

import dswitch
from dswitch import Marginal, Markovian
from dswitch.errors import SolverWarning


def bermudan():
    """With no interest a call is never exercised early, so its value is Black and Scholes's."""
    state, costs = {"s": {"initial": 1.0, "volatility": "0.4 * s"}}, {"live": {"done": "-max(s - 1, 0)"}}
    problem = dswitch.Problem(
        horizon=1, decisions=4, state=state, regime={"live": {}, "done": {}}, cost=costs
    )
    return problem, black_scholes(1, 1, 0.4)[0]


@pytest.mark.parametrize(
    ("fine", "coarse"),
    [(Markovian(), Markovian(points=9)), (Marginal(paths=20_000), Marginal(paths=60, nodes=4))],
)
def test_coverage_over_forty_seeds(fine, coarse):
    """A true 95% interval misses more than 5 times in 40 with a probability of 1.4%."""
    (problem, exact), widths = bermudan(), []
    for method in (fine, coarse):
        result = dswitch.solve(problem, method)
        found = [dswitch.bounds(result, paths=500, seed=seed).sel(regime="live") for seed in range(40)]
        assert sum(bool(one.lower <= exact <= one.upper) for one in found) >= 35
        widths.append(np.mean([one.upper - one.lower for one in found]))
    assert widths[0] < 0.02 * exact and widths[1] > 3 * widths[0]


def test_with_no_choice_it_is_a_plain_95_percent_interval():
    result = dswitch.solve(
        claim({"s": {"initial": 1.0, "volatility": "0.4 * s"}}, "max(s - 1, 0)", decisions=2),
        Markovian(points=9),
    )
    found = [dswitch.bounds(result, paths=400, seed=seed) for seed in range(200)]
    assert 180 <= sum(bool(one.lower <= black_scholes(1, 1, 0.4)[0] <= one.upper) for one in found) <= 198


def test_two_states_and_profits():
    case = standard.tolling(1)
    found = dswitch.bounds(dswitch.solve(case.problem), paths=1000)
    exact = np.array(list(case.value.values()))
    assert (found.lower - 4e-4 < exact).all() and (exact < found.upper + 4e-4).all()
    assert (found.upper - found.lower).max() < 0.01
    assert "101 dates" in found.attrs["bounded"]


def test_no_upper_bound_where_the_regime_drives_the_state():
    problem = plant(regime={"off": {}, "on": {"profit": "x + 0.2", "drift": {"x": "-1 - x"}}})
    result = dswitch.solve(problem)
    found = dswitch.bounds(result, paths=1000)
    assert found.upper.isnull().all() and "regime drives the state" in found.attrs["note"]
    np.testing.assert_allclose(found.policy_value, result.initial_value, rtol=3e-3)


@pytest.mark.parametrize(
    "method", [Markovian(scheme="paper", steps=24), Marginal(scheme="paper", steps=24, paths=50_000)]
)
def test_the_papers_schemes_are_bounded_too(method):
    exact, found = (
        dswitch.solve(plant()).initial_value,
        dswitch.bounds(dswitch.solve(plant(), method), paths=2000),
    )
    assert (
        (found.lower < exact * 1.002)
        & (found.upper > exact * 0.998)
        & (found.upper - found.lower < 0.1 * exact.max())
    ).all()


def test_dates_that_were_not_saved_are_computed_again():
    with pytest.warns(SolverWarning, match="holds 3 of its 13"):
        found = dswitch.bounds(dswitch.solve(plant(), Markovian(save=3)), paths=500)
    np.testing.assert_allclose(
        found.lower, dswitch.bounds(dswitch.solve(plant()), paths=500).lower, rtol=1e-6
    )


@pytest.mark.parametrize("method", [Markovian(), Marginal(paths=2000)])
def test_the_same_bits_from_a_store_on_workers(method, tmp_path, two_workers):
    dswitch.solve(plant(), method, store=tmp_path / "a")
    for tool, paths in ((dswitch.bounds, 2000), (dswitch.simulate, 12_000), (dswitch.sensitivities, 500)):
        assert_same_bits(
            tool(tmp_path / "a", paths=paths, client=two_workers),
            tool(dswitch.solve(plant(), method), paths=paths),
        )
