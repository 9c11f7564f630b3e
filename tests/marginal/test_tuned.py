import json

import numpy as np
import pytest
import standard
from helpers import assert_same_bits, assert_within_error, black_scholes, claim, fixture, plant

import dswitch
from dswitch import Marginal
from dswitch.errors import InputError, SolverWarning
from dswitch.marginal import regression
from dswitch.store.reading import open_result


def test_the_fit_against_least_squares():
    rng = np.random.default_rng(0)
    features, place = 50 + 3 * rng.normal(size=(6, 90_001)), rng.normal(size=(2, 90_001))
    cell, targets = rng.integers(2, size=90_001), rng.normal(size=(9, 90_001)) + np.sin(features[0])
    scaling, sums = (
        np.array([features.mean(axis=1), 1 / features.std(axis=1)]),
        regression.empty_sums(3, 6, 9),
    )
    regression.accumulate(sums, cell, features, place, scaling, targets)
    coefficients = regression.solve(sums, np.array([[0.0], [1.0], [1.5]]), scaling, 9, 0, 3)
    found = regression.evaluate(coefficients, cell, features, place)
    basis = np.vstack([np.ones(90_001), features, place[0] ** 2, place[0] * place[1], place[1] ** 2]).T
    for c in (0, 1):
        expected = basis[cell == c] @ np.linalg.lstsq(basis[cell == c], targets.T[cell == c])[0]
        np.testing.assert_allclose(found[:, cell == c], expected.T, atol=1e-6)
    np.testing.assert_allclose(coefficients[2], coefficients[1], atol=1e-6)  # an empty cell, beside that one


@pytest.mark.parametrize(
    ("case", "paths", "within"),
    [
        (standard.paper(), 16_000, 2e-3),
        (standard.max_call(5), 60_000, 4e-3),
        (standard.tolling(9), 12_000, 6e-3),
    ],
)
@pytest.mark.slow
def test_published_values(case, paths, within):
    result = dswitch.solve(case.problem, Marginal(paths=paths))
    assert case.error(result.initial_value.to_series()) < within
    assert_within_error(
        result, np.array([case.value.get(name, 0) for name in case.problem.regime_names]), 2 * within
    )


def test_a_callable_with_a_hidden_maximum():
    case = standard.max_call(5)
    keys = case.problem.source | {
        "cost": {
            "holding": {
                "exercised": lambda s0, s1, s2, s3, s4: (
                    -np.maximum(np.max([s0, s1, s2, s3, s4], axis=0) - 100, 0)
                )
            }
        }
    }
    assert (
        case.error(dswitch.solve(dswitch.Problem(**keys), Marginal(paths=60_000)).initial_value.to_series())
        < 4e-3
    )


def test_a_law_that_is_not_gaussian_agrees_with_the_lattice():
    problem = plant(
        state={"x": {"initial": 0.3, "drift": "2 * (0.3 - x)", "volatility": "0.9 * sqrt(x)", "min": 0}}
    )
    assert_within_error(
        dswitch.solve(problem, Marginal(paths=30_000)), dswitch.solve(problem).initial_value.values, 1e-2
    )


@pytest.mark.parametrize("scheme", ["tuned", "paper"])
def test_unlike_scales_and_states_without_noise(scheme):
    states = {
        "big": {"initial": 1e9, "volatility": "0.3 * big", "scale": "log"},
        "small": {"initial": 1e-7, "volatility": 4e-8},
        "clock": {"initial": 0, "drift": 1},
        "fixed": {"initial": 5},
    }
    problem = claim(states, "max(big / 1e9 - clock, 0) + fixed * (small * 1e7)^2", decisions=2)
    result = dswitch.solve(problem, Marginal(scheme=scheme, paths=100_000, nodes=600, steps=2))
    assert result.initial_value.item() == pytest.approx(black_scholes(1, 1, 0.3)[0] + 5 * 1.16, rel=4e-3)
    np.testing.assert_allclose(result.clock.max("node"), [0, 0.5, 1])


def test_the_result(tmp_path):
    result = dswitch.solve(
        standard.max_call(2).problem, Marginal(paths=5000, nodes=200), store=tmp_path / "a"
    )
    assert (
        result.value.dims == ("time", "regime", "node")
        and result.s0.dims == ("time", "node")
        and "s0" in result.coords
    )
    np.testing.assert_allclose(result.weight.sum("node"), 1)
    nodes = result.weight.count("node").values
    assert nodes[0] == 1 and nodes[1] < nodes[-1] and (result.distortion[1:] > 0).all()
    np.testing.assert_array_equal(result.value.isel(regime=0).isnull(), result.policy.isel(regime=0) == -1)
    last = result.isel(time=-1, regime=0)
    np.testing.assert_allclose(last.value, np.maximum(np.maximum(last.s0, last.s1) - 100, 0))
    counts = open_result(tmp_path / "a", group="tree")["count"]
    assert counts.where(counts > 0).sum("entry").values.tolist() == [5000] * 9 + [0]


@pytest.mark.slow
def test_a_tolerance_is_met_or_reported():
    problem = standard.max_call(2).problem
    curved = plant(regime={"off": {}, "on": {"profit": "x^2 - 0.2"}})  # so that the step matters
    result = dswitch.solve(curved, Marginal(tolerance=2e-3, paths=2**16))
    assert result.initial_error.max() < 2e-3 * result.initial_value.max()
    assert (
        json.loads(result.attrs["method"])["steps"]
        > json.loads(dswitch.solve(curved, Marginal(paths=99)).attrs["method"])["steps"]
    )
    with pytest.warns(SolverWarning, match="not met"):
        dswitch.solve(problem, Marginal(tolerance=1e-5, paths=2000))


def test_a_driven_state_is_refused():
    with pytest.raises(InputError, match=r"regime\.inject\.drift\.level.*Markovian"):
        dswitch.solve(fixture("level-as-state"), Marginal())


@pytest.mark.parametrize("scheme", ["tuned", "paper"])
@pytest.mark.parametrize("volatility", [1.0, "sqrt(1 + x^2)"])
@pytest.mark.slow
def test_the_same_bits_on_any_workers(scheme, volatility, two_workers, tmp_path):
    """With enough nodes and paths that training, counting and the induction are all in several pieces."""
    states = {"x": {"initial": 0.0, "volatility": volatility}, "y": {"initial": 0.0, "volatility": 1.0}}
    problem = plant(state=states, decisions=3)
    options = {"scheme": scheme, "steps": 3, "paths": 70_000, "nodes": 1600 if scheme == "tuned" else 420}
    alone = dswitch.solve(problem, Marginal(**options))
    assert_same_bits(
        dswitch.solve(problem, Marginal(checkpoint=1, **options), store=tmp_path / "a", client=two_workers),
        alone,
    )


def test_another_seed_gives_other_paths():
    first, second = (dswitch.solve(plant(), Marginal(paths=2000, seed=seed)).initial_value for seed in (0, 1))
    assert 0 < abs(first - second).max() < 0.02 * first.max()
