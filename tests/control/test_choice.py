"""min_stay and max_switches, against every sequence of regimes that there is."""

import itertools

import numpy as np
import pytest
from helpers import plant

import dswitch

DATES = 6


def random_problem(seed):
    """The problem, and the best value from each regime by enumeration."""
    rng = np.random.default_rng(seed)
    names, stays, cap = "abc", rng.choice([0, 1, 1.5, 2, 3], 3), [None, 0, 1, 2, 3][seed % 5]
    rates, gains, costs = rng.normal(size=(3, DATES + 1)), rng.normal(size=3), rng.uniform(-0.2, 0.5, (3, 3))
    costs[rng.integers(3), rng.integers(3)] = np.inf
    np.fill_diagonal(costs, 0)
    problem = dswitch.Problem(
        horizon=DATES,
        decisions=DATES,
        max_switches=cap,
        curve={
            f"f{name}": {"times": list(range(DATES + 1)), "values": list(row)}
            for name, row in zip(names, rates, strict=True)
        },
        state={"x": {"initial": 0.0}},
        regime={
            name: {"profit": f"f{name}", "terminal": gains[i], "min_stay": stays[i]}
            for i, name in enumerate(names)
        },
        cost={a: dict(zip(names, row, strict=True)) for a, row in zip(names, costs, strict=True)},
    )
    best = np.full(3, -np.inf)
    for start, *plan in itertools.product(range(3), repeat=DATES + 2):
        switches = [k for k, (i, j) in enumerate(itertools.pairwise([start, *plan])) if i != j]
        if (cap is None or len(switches) <= cap) and all(
            b - a >= stays[plan[a]] for a, b in itertools.pairwise(switches)
        ):
            worth = (
                rates[plan[:-1], range(DATES)].sum()
                + gains[plan[-1]]
                - costs[[start, *plan[:-1]], plan].sum()
            )
            best[start] = max(best[start], worth)
    return problem, best


@pytest.mark.filterwarnings("ignore:cost.*going through")
@pytest.mark.parametrize("seed", range(15))
def test_value_policy_and_bounds(seed):
    problem, best = random_problem(seed)
    for method in (
        dswitch.Markovian(),
        dswitch.Marginal(paths=64),
        dswitch.Marginal(scheme="paper", steps=DATES, paths=9),
    ):
        result = dswitch.solve(problem, method)
        interval = dswitch.bounds(result, paths=100)
        for found in (
            result.initial_value,
            dswitch.simulate(result, 2)["mean"],
            interval.lower,
            interval.upper,
        ):
            np.testing.assert_allclose(found, best, atol=1e-9)


@pytest.mark.parametrize("method", [dswitch.Markovian(), dswitch.Marginal(paths=8000)])
def test_noisy_paths_keep_the_limits(method):
    regimes = {"off": {"min_stay": 2 / 12}, "on": {"profit": "x - 0.2", "min_stay": 3 / 12}}
    result = dswitch.solve(plant(regime=regimes, max_switches=2, cost={"default": 0}), method)
    run = dswitch.simulate(result, 4000)
    assert run.switches.max() == 2
    for path in run.operation.sel(regime="off").T.values:
        changes = np.flatnonzero(np.diff(path, prepend=0))
        assert (np.diff(changes) >= 3).all()
    assert (abs(run["mean"] - result.initial_value) < 4 * run.standard_error).all()
