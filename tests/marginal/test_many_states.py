"""What the tuned tree does for many states: soft maxima, lattices, leaps, and spending to a tolerance."""

import json

import numpy as np
import pytest
import standard
import tree_problems
from helpers import assert_same_bits, claim, plant
from scipy import integrate, stats

import dswitch
from dswitch import Marginal
from dswitch.marginal import regression
from dswitch.marginal.contenders import standing
from dswitch.marginal.estimate import Estimate
from dswitch.marginal.refinement import Round, next_round
from dswitch.numerics.lattice_points import lattice_normals
from dswitch.process.lattice_rule import LatticeRule
from dswitch.process.noise import NoiseLaw


def features_of(problem):
    result = dswitch.solve(problem, Marginal(paths=256))
    return json.loads(result.attrs["method"])["features"]


def factors(speeds):
    return {f"x{i}": {"initial": 0.0, "drift": f"-{a} * x{i}", "volatility": 1} for i, a in enumerate(speeds)}


@pytest.mark.parametrize("sign", [1, -1])
def test_a_crowd_against_sorting(sign):
    x = np.random.default_rng(0).normal(size=(11, 37))
    ranked = np.sort(sign * x, axis=0)[::-1]
    weights = np.maximum(1 - (ranked[0] - ranked) / 2.5, 0)
    expected = [*sign * ranked[:3], *(np.log((weights**p).sum(axis=0)) for p in (2, 4, 8, 16))]
    np.testing.assert_allclose(standing(list(x), sign > 0, 2.5), expected, atol=1e-13)


def test_lattice_normals_against_the_quantile_function():
    """The first axis has the generator 1."""
    found = lattice_normals(np.random.default_rng(0), 3, 64, 5000)[0]
    x = (np.random.default_rng(0).random((3, 5000))[0] + np.arange(64)[:, None] / 64) % 1
    np.testing.assert_allclose(found, stats.norm.ppf(np.abs(2 * x - 1)), atol=5e-9)


@pytest.mark.parametrize("directions", [None, np.eye(6)[:, :2], np.full((6, 1), 6**-0.5)])
def test_a_lattice_rule_has_no_bias_whatever_its_directions(directions):
    law = NoiseLaw(6, 2, rule=LatticeRule, directions=directions)
    noise, weights = law.quadrature(np.random.default_rng(0), 20_000, 8).draw()
    first, end = noise.normals[0], noise.normals.sum(axis=0) / 2**0.5
    found = [end.max(axis=0), np.exp(end[0] - end[5] / 2), first[1] * end[1], first[0] * first[4]]
    largest = integrate.quad(lambda x: 6 * x * stats.norm.pdf(x) * stats.norm.cdf(x) ** 5, -9, 9)[0]
    means = (np.array(found) * weights).sum(axis=1)
    errors = means.mean(axis=1) - [largest, np.exp(5 / 8), 0.5**0.5, 0]
    assert (np.abs(errors) < 4 * means.std(axis=1) / 20_000**0.5).all()


def test_an_affine_profit_is_integrated_exactly():
    """With no choice to make, the fit is exact too, so no error is left."""
    states = {
        "x": {"initial": 2.0, "drift": "30 * (z - x)", "volatility": 3.0},
        "z": {"initial": 1.0, "drift": "-0.5 * z", "volatility": 1.0},
    }
    result = dswitch.solve(
        claim(states, 0, "(3 * x - z) / 2 + 1", decisions=2, discount=0.3), Marginal(paths=30_000)
    )

    def rate(t):
        z = np.exp(-0.5 * t)
        x = 2 * np.exp(-30 * t) + 30 / 29.5 * (z - np.exp(-30 * t))
        return np.exp(-0.3 * t) * ((3 * x - z) / 2 + 1)

    assert result.initial_value.item() == pytest.approx(integrate.quad(rate, 0, 1)[0], rel=1e-6)
    assert "trapezoid" not in dswitch.bounds(result, paths=100).attrs["bounded"]


@pytest.mark.parametrize("profit", ["x * x", "x / (2 + x^2)", "x * t", "abs(x)", lambda x: x])
def test_other_profits_keep_their_steps(profit):
    result = dswitch.solve(plant(decisions=2, regime={"on": {"profit": profit}}, cost={}), Marginal(paths=99))
    assert "trapezoid" in dswitch.bounds(result, paths=100).attrs["bounded"]


def test_the_states_stay_in_the_fit_only_where_they_tell_more():
    def on(profit, speeds):
        return plant(decisions=4, state=factors(speeds), regime={"off": {}, "on": {"profit": profit}})

    assert not features_of(on("x0 + x1 + x2 + x3", [1, 1, 9, 9]))["states"]
    assert features_of(on("x0 + x1 + x2 + x3", [0.1, 1, 4, 20]))["states"]
    assert features_of(on("x0 + (t > 0.9) * (t < 0.95) * x3", [1, 1, 1, 1]))["states"]


def test_unequal_contenders_against_a_closed_form():
    problem, exact = tree_problems.best_of_many(np.random.default_rng(1))
    result = dswitch.solve(problem, Marginal(paths=16_000))
    assert json.loads(result.attrs["method"])["features"]["lean"] > 0
    assert abs(result.initial_value[0] - exact[0]) < result.initial_error[0] < 5e-3 * exact[0]


def test_the_bounds_match_a_tolerance():
    """Becker, Cheridito and Jentzen (2019) have 38.300 to 38.367, which is 0.17% wide."""
    result = dswitch.solve(standard.max_call(10).problem, Marginal(tolerance=1e-3))
    found = dswitch.bounds(result).isel(regime=0)
    assert 38.3 < found.lower < 38.367 and found.upper - found.lower < 1e-3 * 38.3


def test_bundles_have_the_same_bits_on_any_workers(two_workers, tmp_path):
    problem = standard.max_call(20).problem.replace({"decisions": 3})
    alone = dswitch.solve(problem, Marginal(paths=20_001))
    spread = dswitch.solve(
        problem, Marginal(paths=20_001, checkpoint=1), store=tmp_path / "a", client=two_workers
    )
    assert_same_bits(spread, alone)
    np.testing.assert_allclose(alone.weight.sum("node"), 1)


def test_work_goes_where_the_error_is():
    def after(last, noise, gap, step, paths=True):
        found = Estimate(*(np.array([part]) for part in (1000, noise, gap, step)))
        return next_round(last, found, 1e-3, may_add_paths=paths, may_add_steps=True)

    assert after(Round(), 2, 0, 0) == Round(fresh=6)
    assert after(Round(), 0.1, 0, 1.5) == Round(more_steps=True)
    inner = after(Round(), 0.1, 3, 0)
    assert inner[:4] == (False, False, 1, 4)
    assert after(inner, 0.1, 1, 0).inner == 16  # they helped
    assert after(inner, 0.1, 2.8, 0).more_paths  # they did not, so the gap is the fit's
    assert after(inner, 0.1, 2.8, 0, paths=False) is None


def test_a_feature_that_hardly_varies_in_a_cell_gets_no_huge_slope():
    rng = np.random.default_rng(0)
    features, cell, place = 1e-4 * rng.normal(size=(1, 50)), np.zeros(50, int), np.zeros((1, 50))
    scaling, sums = np.array([[0.0], [1.0]]), regression.empty_sums(1, 1, 1)
    regression.accumulate(sums, cell, features, place, scaling, rng.normal(size=(1, 50)))
    assert abs(regression.solve(sums, np.zeros((1, 1)), scaling, 1, 0, 1)[0, 1, 0]) < 3
