import numpy as np
import pytest
from helpers import claim
from scipy.linalg import expm

from dswitch.markovian.weights import hermite
from dswitch.numerics.linear import affine, exponential, root
from dswitch.process.dynamics import Dynamics
from dswitch.process.noise import Noise


def test_arithmetic_against_numpy():
    rng = np.random.default_rng(0)
    matrix, points, shift = rng.normal(size=(3, 5)), rng.normal(size=(5, 2, 301)), rng.normal(size=3)
    np.testing.assert_allclose(
        affine(matrix, points, shift), np.tensordot(matrix, points, 1) + shift[:, None, None]
    )
    factor = root(singular := matrix.T @ matrix)
    np.testing.assert_allclose(factor @ factor.T, singular, atol=1e-12)
    for y in (rng.uniform(-699, 699, 1001), np.array([0.0, -800, np.nan, -np.inf])):
        np.testing.assert_allclose(exponential(y), np.exp(y), rtol=5e-16)


def test_a_coupled_linear_step_is_exact():
    state = {
        "a": {"initial": 1, "drift": "3 * (b - a)"},
        "b": {"initial": 2, "drift": "-b", "volatility": 0.5},
    }
    law = Dynamics(claim(state, 0)).motions[0].law(0.0, 2.0)
    slope, noise = np.array([[-3, 3], [0, -1]]), np.diag([0, 0.25])
    blocks = expm(2.0 * np.block([[-slope, noise], [np.zeros((2, 2)), slope.T]]))  # Van Loan's method
    np.testing.assert_allclose(law.matrix, expm(2.0 * slope), atol=1e-12)
    np.testing.assert_allclose(law.covariance, blocks[2:, 2:].T @ blocks[:2, 2:], rtol=1e-9)


def test_a_step_near_a_square_roots_limit_has_its_moments():
    state = {"x": {"initial": 0.02, "drift": "2 * (0.3 - x)", "volatility": "0.9 * sqrt(x)", "min": 0}}
    (z, shares), decay = hermite(1), np.exp(-2 * 0.03)
    x = Dynamics(claim(state, 0)).motions[0].step(0.0, 0.03, np.array([[0.02]]), Noise.at_nodes(z))[0, :, 0]
    assert x.min() >= 0 and x @ shares == pytest.approx(0.3 - 0.28 * decay, rel=1e-3)
    variance = 0.81 / 2 * (1 - decay) * (0.02 * decay + 0.15 * (1 - decay))
    assert (x - x @ shares) ** 2 @ shares == pytest.approx(variance, rel=0.01)


def test_the_general_step_has_weak_order_two():
    """X = sinh(W + c) has closed-form moments. One step's error is of order three."""
    state = {"x": {"initial": 0.5, "drift": "x / 2", "volatility": "sqrt(1 + x^2)"}}
    motion, (z, shares) = Dynamics(claim(state, 0)).motions[0], hermite(1)
    steps = np.array([0.04, 0.02, 0.01])
    found = [motion.step(0.0, h, np.array([[0.5]]), Noise.at_nodes(z))[0, :, 0] ** 2 @ shares for h in steps]
    exact = (np.cosh(2 * np.arcsinh(0.5)) * np.exp(2 * steps) - 1) / 2
    assert np.polyfit(np.log(steps), np.log(np.abs(found - exact)), 1)[0] == pytest.approx(3, abs=0.1)
