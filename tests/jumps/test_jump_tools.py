"""Jumps through the policy tools and the store, and what is refused."""

import numpy as np
import pytest
from helpers import assert_same_bits, claim, interrupt, plant

import dswitch
from dswitch import InputError, Marginal, Markovian


def spiky(rate=4.0, size=0.5, **spike):
    spike = {"rate": "often", "draw": "exponential", "to": {"x": "x + size * spike"}} | spike
    return plant(parameters={"often": rate, "size": size}, jump={"spike": spike})


def test_simulated_jumps_are_poisson():
    counter = claim({"n": {"initial": 0}}, "n", decisions=2, jump={"one": {"rate": 3, "to": {"n": "n + 1"}}})
    counts = dswitch.simulate(dswitch.solve(counter), 20_000).profit.values.ravel()
    assert (counts == np.rint(counts)).all()
    np.testing.assert_allclose(
        [counts.mean(), counts.var(), (counts == 0).mean()], [3, 3, np.exp(-3)], rtol=0.08
    )


@pytest.mark.slow
def test_derivatives_by_a_jumps_rate_and_size_against_solving_again():
    def value(**changes):
        return dswitch.solve(spiky(**changes), Markovian(tolerance=1e-4)).initial_value

    found = dswitch.sensitivities(dswitch.solve(spiky()), parameters=["often", "size"], paths=8000)
    bumped = [(value(rate=4.2) - value(rate=3.8)) / 0.4, (value(size=0.52) - value(size=0.48)) / 0.04]
    for name, expected in zip(["often", "size"], bumped, strict=True):
        own = found.sel(parameter=name)
        assert (abs(own.sensitivity - expected) < 4 * own.standard_error + 0.01 * expected).all()
        assert (own.standard_error < 0.08 * expected).all()


@pytest.mark.parametrize("method", [Markovian(checkpoint=3), Marginal(paths=2000, checkpoint=3)])
def test_a_run_resumes_to_the_same_bits_and_notices_other_jumps(method, tmp_path):
    interrupt(spiky(), method, tmp_path, lambda stage, done: done == 6)
    with pytest.raises(InputError, match=r"jump\.spike\.draw"):
        dswitch.solve(spiky(draw="uniform"), method, store=tmp_path)
    assert_same_bits(dswitch.solve(spiky(), method, store=tmp_path), dswitch.solve(spiky(), method))


def test_a_tree_is_reused_under_the_same_jumps_alone(tmp_path):
    first, again = (
        dswitch.solve(spiky(), Marginal(paths=2000), store=tmp_path),
        Marginal(paths=2000, tree=tmp_path),
    )
    np.testing.assert_allclose(dswitch.solve(spiky(), again).initial_value, first.initial_value, rtol=1e-6)
    for other in (spiky(rate=5), spiky(size=0.4), spiky(draw="normal"), plant()):
        with pytest.raises(InputError, match=r"other dynamics: jump\.spike"):
            dswitch.solve(other, again)


@pytest.mark.parametrize("method", [Markovian(), Marginal(paths=2000)], ids=str)
@pytest.mark.parametrize(
    ("spike", "says"),
    [
        ({"rate": "x - 0.9"}, r"jump\.z\.rate is -.* at x = .*cannot be negative"),
        ({"to": {"x": "x - 0.3 * z"}}, r"jump\.z\.to\.x .* at .*x = "),
        ({"to": {"y": "1"}}, r"jump\.z\.to.*y"),
        ({"draw": "gamma"}, r"jump\.z\.draw"),
        ({"rate": "z"}, r"jump\.z\.rate uses z"),
    ],
)
def test_bad_jumps_are_refused_by_name(spike, says, method):
    state = {"x": {"initial": 1.0, "volatility": "0.3 * x", "scale": "log"}}
    with pytest.raises(InputError, match=says):
        dswitch.solve(plant(state=state, jump={"z": {"rate": 1, "to": {"x": "2 * x"}} | spike}), method)


@pytest.mark.parametrize("kind", [Markovian, Marginal])
def test_the_papers_schemes_refuse_jumps(kind):
    with pytest.raises(InputError, match=r"jump\.spike: the paper's schemes take no jumps"):
        dswitch.solve(spiky(), kind(scheme="paper"))
