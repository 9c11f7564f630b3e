"""Markov chains whose values are not 0, 1, 2, and the policy tools along a chain."""

import numpy as np
import pytest
from scipy.stats import poisson

import dswitch
from dswitch import InputError, Marginal, SolverWarning


def cycle(a, b, c, test="==", **changes):
    """x goes round three rising values. It pays 1 if it ends on the second."""
    keys = {
        "horizon": 1,
        "decisions": 2,
        "state": {"x": {"initial": a}},
        "jump": {"j": {"rate": 2, "to": {"x": f"where(x {test} {a}, {b}, where(x {test} {b}, {c}, {a}))"}}},
        "regime": {"only": {"terminal": f"x == {b}"}},
    }
    return dswitch.Problem(**keys | changes)


ON_THE_SECOND = poisson(2).pmf(np.arange(1, 60, 3)).sum()


@pytest.mark.parametrize("test", ["==", "<="])
@pytest.mark.parametrize("values", [(0.1, 0.3, 0.7), (-0.3, 0.0, 0.1), (1.1, 3.3, 4.4)])
def test_values_that_rounding_puts_beside_the_lattices_points(values, test):
    assert dswitch.solve(cycle(*values, test)).initial_value.item() == pytest.approx(ON_THE_SECOND, rel=1e-6)


@pytest.mark.parametrize("test", ["==", "<="])
def test_values_that_no_lattice_holds_are_left_to_the_tree(test):
    problem = cycle(25.5, 31.2, 80, test)
    with pytest.raises(InputError, match=r"state.x: .*25.5, 31.2, 80.*Number them"):
        dswitch.solve(problem)
    result = dswitch.solve(problem, Marginal(paths=4000))
    assert abs(result.initial_value.item() - ON_THE_SECOND) <= result.initial_error.item() < 0.1


@pytest.mark.parametrize("method", [None, Marginal(paths=4000)])
def test_the_policy_tools_keep_to_a_chains_values(method):
    regimes = {"off": {}, "on": {"profit": "where(x == 2, 9, -9)"}}
    result = dswitch.solve(cycle(0, 1, 2, decisions=20, regime=regimes, cost={"default": 0.01}), method)
    found = dswitch.boundaries(result, 0.5)
    assert found.x.values.tolist() == [2, 2] and found.action_above.values.tolist() == ["on", "on"]
    with pytest.warns(SolverWarning, match="sensitivity to x is NaN"):
        assert dswitch.sensitivities(result).sensitivity.isnull().all()
