"""Each fast pass against plain NumPy."""

import numpy as np
import pytest
from helpers import plant
from scipy.ndimage import correlate

from dswitch.control.choice import switch
from dswitch.control.costs import Costs
from dswitch.control.modes import Modes
from dswitch.markovian import passes, weights
from dswitch.markovian.directions import decompose
from dswitch.markovian.jumps.passes import AxesMap
from dswitch.markovian.lattice import Axis, Lattice
from dswitch.process.dynamics import Dynamics
from dswitch.process.points import Points

SHAPES = [(5, 7, 3), (11, 12, 41), (13, 9, 16)]


def lattice_of(shape):
    return Lattice(tuple(Axis(0.0, 1.0, 0, n, False, -np.inf, np.inf) for n in shape))


def apply(step, values, add=passes.NOTHING):
    out = np.empty(values.size)
    step(values.ravel(), out, add)
    return out.reshape(values.shape)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("axis", range(3))
def test_band_matrices(shape, axis):
    rng, lattice, n = np.random.default_rng(axis), lattice_of(shape), shape[axis]
    positions = np.arange(n) + rng.uniform(-2.5, 2.5, (4, n))
    band = weights.band(positions, np.full(4, 0.25), lattice.axes[axis].geometry, weights.QUINTIC)
    dense = np.zeros((n, n))
    for i, (first, count, row) in enumerate(zip(*band, strict=True)):
        dense[i, first : first + count] = row[:count]
    np.testing.assert_allclose(dense @ np.arange(n), positions.mean(axis=0), atol=1e-9)
    values = rng.normal(size=(3, *shape))
    expected = np.moveaxis(np.tensordot(dense, values, (1, axis + 1)), 0, axis + 1)
    if axis == 2:
        found = apply(passes.LastAxisBand(lattice.whole, band, 0.5), values, values.ravel())
        np.testing.assert_allclose(found, expected / 2 + values, atol=1e-12)
    else:
        step = passes.InnerAxisBand(lattice.whole, axis, band)
        assert step.window == lattice.whole
        np.testing.assert_allclose(apply(step, values), expected, atol=1e-12)


@pytest.mark.parametrize("direction", [(1, 0, 0), (0, 0, 1), (1, -1, 1), (0, 1, -2)])
def test_smoothing(direction):
    lattice = lattice_of((19, 21, 45))
    values = np.random.default_rng(0).normal(size=(2, *lattice.shape))
    step = passes.Smooth(lattice, lattice.whole, np.array(direction), 0.3)
    stencil = np.zeros((1, 13, 13, 13))
    for k, share in zip(range(-3, 4), weights.bell(0.3, 3), strict=True):
        stencil[(0, *(6 + k * np.array(direction)))] = share
    inner = (slice(None), *[slice(6, -6)] * 3)
    np.testing.assert_allclose(apply(step, values)[inner], correlate(values, stencil)[inner], atol=1e-12)
    plane = sum((a + 1) * part for a, part in enumerate(lattice.mesh(lattice.whole)))[None]
    np.testing.assert_allclose(apply(step, plane), plane, atol=1e-10)


@pytest.mark.parametrize("modes", [1, 3, 6])
@pytest.mark.parametrize("shape", [(30,), (9, 6), (7, 8, 21)])
def test_the_general_pass_is_exact_for_cubics(shape, modes):
    rng, lattice = np.random.default_rng(modes), lattice_of(shape)
    targets = rng.uniform(1, np.array(shape)[:, None, None] - 2, (len(shape), 5, lattice.size))
    shares, coefficients = rng.dirichlet(np.ones(5)), rng.normal(size=(modes, len(shape)))

    def cubic(y):
        return np.tensordot(coefficients, y / 10, 1) ** 3

    step = passes.Gather(lattice, lattice.whole, lambda y: targets, shares, 0.9, window_only=False)
    values = cubic(lattice.points(lattice.whole))
    np.testing.assert_allclose(
        apply(step, values), 0.9 * shares @ cubic(targets), atol=1e-7 * np.abs(values).max()
    )
    found = weights.interpolate(values, targets[:, 0].copy(), lattice.geometry, np.array(lattice.whole))
    np.testing.assert_allclose(found, cubic(targets[:, 0]), atol=1e-11)


@pytest.mark.parametrize("d", [2, 3, 4])
def test_directions_add_up_to_the_covariance(d):
    rng = np.random.default_rng(d)
    for _ in range(10):
        covariance = np.cov(rng.normal(size=(d, 4 * d)))
        np.testing.assert_allclose(
            sum(v * np.outer(e, e) for e, v in decompose(covariance)), covariance, atol=1e-9
        )
    assert decompose(np.outer(line := np.sqrt(np.arange(1, d + 1)), line)) is None


def test_the_switch():
    regimes = {"a": {"profit": "x"}, "b": {"profit": "x"}, "c": {"profit": "x"}}
    problem = plant(
        regime=regimes, cost={"default": 0.0, "a": {"b": "where(x > 0, inf, x)"}, "c": {"a": "inf"}}
    )
    rng = np.random.default_rng(0)
    x, continuation = rng.normal(size=37), rng.integers(3, size=(3, 37)).astype(float)
    _, value, policy, *_ = switch(
        Modes.of(problem, 12), continuation, Costs.at(Points(Dynamics(problem), x[None]), 0.0)
    )
    cost = np.zeros((3, 3, 37))
    cost[0, 1], cost[2, 0] = np.where(x > 0, np.inf, x), np.inf
    np.testing.assert_array_equal(value, (continuation - cost).max(axis=1))
    staying = np.arange(3)[:, None]
    np.testing.assert_array_equal(
        policy, np.where(continuation == value, staying, (continuation - cost).argmax(axis=1))
    )


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("axis", range(3))
def test_a_dense_matrix_on_one_axis(shape, axis):
    rng, size = np.random.default_rng(axis), shape[axis]
    values, full = rng.standard_normal((2, *shape)), rng.standard_normal((size, size))
    for matrix in (full, np.triu(full, -1), np.tril(full, -8), 0 * full):
        expected = np.moveaxis(np.tensordot(matrix, values, (1, axis + 1)), 0, axis + 1)
        np.testing.assert_allclose(AxesMap([axis], matrix)(values), expected, atol=1e-13)
