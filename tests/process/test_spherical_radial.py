import numpy as np
import pytest
from scipy.stats import norm

from dswitch.paths.duality import Moments, pool
from dswitch.process.spherical_radial import SphericalRadialRule


@pytest.mark.parametrize("noises", [1, 2, 3, 7])
def test_exact_for_cubics_and_unbiased_otherwise(noises):
    steps, weights = SphericalRadialRule(np.random.default_rng(noises), noises, 3, 40_000, 8).draw()
    z = steps.sum(axis=0) / np.sqrt(3)
    np.testing.assert_allclose(
        (weights * (z[0] + z[-1] + 1) ** 3).sum(axis=0), 13 if noises == 1 else 7, rtol=1e-8
    )
    for samples, exact in (
        (z[0] > 0.7, norm.sf(0.7)),
        (np.exp(steps[0, -1]), np.exp(0.5)),
        (steps[0, 0] * steps[1, 0], 0),
    ):
        found = Moments.of((weights * samples).sum(axis=0))
        assert abs(found.mean - exact) < 4 * found.standard_error < 0.05


def test_moments_pool():
    samples = 1e8 + np.random.default_rng(0).normal(size=100)
    pooled = pool(Moments.of(samples[:30]), Moments.of(samples[30:]))
    assert pooled.standard_error == pytest.approx(samples.std(ddof=1) / 10)
