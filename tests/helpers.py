"""Small problems, and comparisons, that many tests share."""

import numpy as np
import pytest
from scipy.stats import norm

import dswitch
from dswitch.runtime.run import Run

PLANT = """
horizon = 1.0
discount = 0.1
decisions = 12

[parameters]
strike = 0.2

[state.x]
initial = 0.0
drift = "-2 * x"
volatility = 1.0

[regime.off]

[regime.on]
profit = "x - strike"

[cost]
default = 0.02
"""


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


# Ways in which a file is spoilt.
DAMAGE = {
    "deleted": lambda path: path.unlink(),
    "emptied": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-3]),
    "flipped": flip_a_bit,
}


def snapshot(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def plant(**changes):
    keys = {
        "horizon": 1.0,
        "discount": 0.1,
        "decisions": 12,
        "state": {"x": {"initial": 0.0, "drift": "-2 * x", "volatility": 1.0}},
        "regime": {"off": {}, "on": {"profit": "x - 0.2"}},
        "cost": {"default": 0.02},
    }
    return dswitch.Problem(**keys | changes)


def claim(state, terminal, profit=0, **keys):
    """One regime, so the value is an expectation."""
    return dswitch.Problem(
        state=state, regime={"only": {"terminal": terminal, "profit": profit}}, **{"horizon": 1.0} | keys
    )


def black_scholes(spot, strike, sigma, time=1.0):
    """A call's value and delta, at no interest."""
    d = np.log(spot / strike) / (width := sigma * np.sqrt(time)) + width / 2
    return spot * norm.cdf(d) - strike * norm.cdf(d - width), norm.cdf(d)


def interrupt(problem, method, store, when, **options):
    """Stop a run at its first checkpoint for which when(stage, done) holds. `done` counts dates."""
    checkpoint = Run.checkpoint

    def stopping(run, stage, done):
        checkpoint(run, stage, done)
        if when(stage, done):
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Run, "checkpoint", stopping)
        dswitch.solve(problem, method, store=store, **options)


def assert_same_bits(first, second):
    assert set(first.variables) == set(second.variables)
    for name in first.variables:
        np.testing.assert_array_equal(first[name].values, second[name].values, err_msg=name)


def assert_within_error(result, exact, most):
    """The value is within its own estimated error, and that is at most `most` of the value."""
    errors, scale = np.abs(result.initial_value.values - exact), np.abs(exact).max()
    assert (errors <= result.initial_error.values + 1e-3 * most * scale).all(), errors
    assert result.initial_error.max() <= most * scale
