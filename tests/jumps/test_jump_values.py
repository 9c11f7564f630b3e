"""Both methods and the bounds, against closed forms and exact calculations."""

import jump_problems
import numpy as np
import pytest
from helpers import assert_same_bits, assert_within_error, claim, plant

import dswitch
from dswitch import Marginal, Markovian

SPIKE = {"spike": {"rate": 4, "draw": "exponential", "to": {"x": "x + 0.5 * spike"}}}


@pytest.mark.parametrize("kind", jump_problems.KINDS)
def test_both_methods(kind):
    problem, exact = kind(np.random.default_rng(2))
    assert_within_error(dswitch.solve(problem), exact, 1e-3)
    assert_within_error(dswitch.solve(problem, Marginal(paths=4000)), exact, 0.1)


@pytest.mark.parametrize("kind", [jump_problems.bermudan_with_crashes, jump_problems.markov_chain])
def test_the_bounds_and_fresh_paths(kind):
    problem, exact = kind(np.random.default_rng(1))
    result, slack = dswitch.solve(problem), 1e-3 * exact.max()
    found, run = dswitch.bounds(result, paths=1000), dswitch.simulate(result, 4000)
    assert (found.lower - slack <= exact).all() and (exact <= found.upper + slack).all()
    assert (found.upper - found.lower).max() < 0.03 * exact.max()
    assert (abs(run["mean"] - exact) <= 4 * run.standard_error + 1e-9).all()


def test_a_rare_large_jump_sets_the_range():
    """No pilot path would see it, and it is all of the value."""
    jump = {"ruin": {"rate": 1e-4, "to": {"x": "x + 50 + ruin"}}}
    problem = claim({"x": {"initial": 0, "volatility": 1}}, "max(x - 30, 0)", jump=jump)
    assert_within_error(dswitch.solve(problem), 1e-4 * np.exp(-1e-4) * (20 + 70e-4 / 2), 1e-3)


def test_a_large_lattice_keeps_its_jumps_in_any_blocks(two_workers):
    state = {name: {"initial": 0.0, "drift": f"-2 * {name}", "volatility": 1.0} for name in "xy"}
    jump = {"both": {"rate": 2, "to": {"x": "x + 0.4", "y": "y + 0.2"}}}
    problem = claim(state, "x + y", decisions=2, jump=jump)
    sizes = {"points": 48, "steps": 8, "save": 2}
    whole = dswitch.solve(problem, Markovian(**sizes))
    assert_within_error(whole, 0.6 * -np.expm1(-2), 2e-2)
    assert_same_bits(dswitch.solve(problem, Markovian(chunk=700, **sizes), client=two_workers), whole)


def test_with_a_stock_the_two_methods_agree():
    stock = {"rights": {"initial": 3, "max": 3, "move": [-1, 0], "sell": "x - 0.5"}}
    problem = plant(regime=None, cost=None, stock=stock, jump=SPIKE)
    exact = dswitch.solve(problem).initial_value.values
    assert_within_error(dswitch.solve(problem, Marginal(paths=8000)), exact, 0.03)
    assert exact > 2 * dswitch.solve(plant(regime=None, cost=None, stock=stock)).initial_value.values


def test_a_tree_says_when_a_jump_is_too_rare_for_its_paths():
    problem = dswitch.Problem(
        horizon=1,
        decisions=4,
        state={"x": {"initial": 0, "volatility": 1}},
        jump={"boom": {"rate": 1e-6, "to": {"x": "x + 1e4"}}, "never": {"rate": 0, "to": {"x": "x + 1"}}},
        regime={"only": {"terminal": "max(x, 0)"}},
    )
    with pytest.warns(dswitch.SolverWarning, match="jump.boom is so rare"):
        assert "never" not in dswitch.solve(problem, Marginal(paths=4000)).attrs["warning"]
