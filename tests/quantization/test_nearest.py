import numpy as np
import pytest

from dswitch.quantization.nearest import Nearest

CASES = [("sorted", 1)] + [
    (strategy, d) for strategy in ("tree", "blocked", "direct") for d in (1, 2, 3, 4, 5, 11)
]


@pytest.mark.parametrize(("strategy", "d"), CASES)
@pytest.mark.parametrize("n", [1, 2, 8, 9, 333])
@pytest.mark.parametrize("crowding", [1, 1e-6])
def test_against_every_distance(strategy, d, n, crowding):
    """With crowding, half of the nodes are closer together than single precision can tell."""
    rng = np.random.default_rng([d, n])
    nodes, points = rng.standard_normal((n, d)), rng.standard_normal((d, 1001))
    nodes[::2] *= crowding
    points[:, ::2] *= crowding
    points[:, 1] *= 1e6
    distances = ((points.T[:, None] - nodes) ** 2).sum(axis=2)
    found = Nearest(nodes, strategy)(points)
    np.testing.assert_allclose(distances[np.arange(1001), found], distances.min(axis=1), rtol=1e-12)
