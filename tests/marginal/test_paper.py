"""The paper's tree, and the reuse of trees."""

import numpy as np
import pytest
from helpers import assert_same_bits, black_scholes, claim, plant
from scipy.stats import multivariate_normal, norm

import dswitch
from dswitch import Marginal
from dswitch.errors import InputError
from dswitch.marginal.grids import share_nodes
from dswitch.paths.walker import Walker
from dswitch.store.reading import open_result


def transitions(store, k):
    tree = open_result(store, group="tree").isel(time=k).compute()
    tree = tree.isel(entry=slice(int(tree.entries)))
    table = np.zeros((tree.sizes["node"],) * 2)
    table[tree.origin, tree.target] = tree["count"]
    return table


def test_nodes_are_shared_by_the_papers_rule():
    times = np.arange(1, 11) / 10
    assert share_nodes(1000, 10, 1) == [1, *np.ceil(1000 * times**0.25 / (times**0.25).sum())]


def test_weights_against_gaussian_integrals(tmp_path):
    problem, paths = claim({"w": {"initial": 0, "volatility": 1}}, "w", horizon=2), 400_000
    result = dswitch.solve(
        problem, Marginal(scheme="paper", steps=2, nodes=12, paths=paths), store=tmp_path / "a"
    )
    edges = [
        np.array([-9, *(x[1:] + x[:-1]) / 2, 9]) for x in (result.w[k].dropna("node").values for k in (1, 2))
    ]
    corners = multivariate_normal(cov=[[1, 1], [1, 2]], abseps=1e-9).cdf(
        np.stack(np.meshgrid(*edges, indexing="ij"), -1)
    )
    exact = np.diff(np.diff(corners, axis=0), axis=1)
    counted = transitions(tmp_path / "a", 1)[: len(exact)] / paths
    assert (np.abs(counted - exact) < 4 * np.sqrt(np.abs(exact) / paths) + 2 / paths).all()
    np.testing.assert_allclose(
        result.weight[1, : len(exact)], np.diff(norm.cdf(edges[0])), atol=4 * 0.5 / paths**0.5
    )


def test_the_error_falls_with_the_nodes_as_fast_as_predicted():
    problem = claim({"s": {"initial": 1, "volatility": "0.4 * s", "scale": "log"}}, "max(s - 1, 0)")
    sizes = np.array([12, 24, 48])
    values = [
        dswitch.solve(problem, Marginal(scheme="paper", steps=3, nodes=n)).initial_value.item() for n in sizes
    ]
    assert np.polyfit(np.log(sizes), np.log(np.abs(values - black_scholes(1, 1, 0.4)[0])), 1)[0] < -1


def test_the_induction_against_dense_matrices(tmp_path, monkeypatch):
    """There are so few paths that some cells are empty."""
    monkeypatch.setattr("dswitch.marginal.paper_runner.NODE_CHUNK", 7)
    result = dswitch.solve(
        plant(decisions=2), Marginal(scheme="paper", steps=4, nodes=120, paths=200), store=tmp_path / "a"
    )
    assert (result.weight == 0).any()
    x, value = np.nan_to_num(result.x.values), np.zeros((2, result.sizes["node"]))
    for k in (3, 2, 1, 0):
        table = transitions(tmp_path / "a", k)
        value = (
            np.exp(-0.1 / 4) * value @ table.T / np.maximum(table.sum(axis=1), 1)
            + np.outer([0, 1], x[k] - 0.2) / 4
        )
        value = value if k % 2 else np.maximum(value, value[::-1] - 0.02)
    np.testing.assert_allclose(result.initial_value, value[:, 0], rtol=1e-12)


STATES = {
    "x": {"initial": 0.0, "drift": "-2 * x", "volatility": 1.0},
    "y": {"initial": 0.0, "volatility": "sqrt(1 + y^2)"},
}
OTHER = {
    "state": STATES,
    "regime": {"off": {}, "on": {"profit": "2 * x - y"}},
    "cost": {"default": 0.1},
    "discount": 0,
}


def test_a_plain_tree_is_reused_without_simulating(tmp_path, monkeypatch):
    options = {"scheme": "paper", "steps": 12, "nodes": 200, "paths": 5000}
    dswitch.solve(plant(state=STATES), Marginal(**options), store=tmp_path / "a")
    fresh, moves, move = dswitch.solve(plant(**OTHER), Marginal(**options)), [], Walker.move
    monkeypatch.setattr(Walker, "move", lambda self, k, y, z: moves.append(y.shape[1]) or move(self, k, y, z))
    reused = dswitch.solve(plant(**OTHER), Marginal(scheme="paper", tree=tmp_path / "a", seed=5))
    assert max(moves) <= 512  # the pilot, on which the new costs are checked
    assert_same_bits(reused.drop_vars("distortion"), fresh.drop_vars("distortion"))


def test_a_tuned_tree_is_reused_without_training(tmp_path, two_workers):
    first = dswitch.solve(plant(state=STATES), Marginal(paths=20_000), store=tmp_path / "a")
    problem = plant(**OTHER, decisions=6)
    reused = dswitch.solve(problem, Marginal(paths=20_000, tree=tmp_path / "a"), client=two_workers)
    np.testing.assert_array_equal(reused.y, first.y[::2])
    assert (abs(reused.initial_value - dswitch.solve(problem).initial_value) < reused.initial_error).all()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"state": {"x": {"initial": 0.0, "drift": "-2 * x", "volatility": 1.1}}},
            r"state\.x\.volatility has changed",
        ),
        (
            {"state": {"x": {"initial": 0.5, "drift": "-x - x", "volatility": 1.0}}},
            r"dynamics: state\.x\.initial was 0.0 and is now 0.5\.",
        ),
        ({"horizon": 2}, "horizon was 1.0"),
        ({"decisions": 5}, "no multiple of decisions"),
    ],
)
def test_a_tree_for_other_dynamics_is_refused(tmp_path, changes, words):
    dswitch.solve(plant(), Marginal(paths=100), store=tmp_path / "a")
    with pytest.raises(InputError, match=words):
        dswitch.solve(plant(**changes), Marginal(tree=tmp_path / "a"))
