import numpy as np
import pytest
from scipy.spatial import cKDTree
from scipy.stats import truncnorm

from dswitch.errors import InputError
from dswitch.quantization import clvq, gaussian


@pytest.mark.parametrize(("n", "published"), [(10, 0.02293705), (100, 2.667122e-4), (1000, 2.715026e-6)])
def test_distortion_on_a_line(n, published):
    nodes, weights = gaussian.optimal(n, 1)
    assert 1 - weights @ nodes[:, 0] ** 2 == pytest.approx(published, rel=1e-6)


@pytest.mark.parametrize("n", [2, 3, 77, 5000])
def test_each_node_is_its_cells_mean(n):
    x = gaussian.optimal(n, 1).nodes[:, 0]
    edges = (x[1:] + x[:-1]) / 2
    u, w = np.polynomial.legendre.leggauss(40)
    points = (edges[1:] + edges[:-1])[:, None] / 2 + np.diff(edges)[:, None] / 2 * u
    mass = w * np.exp(-(points**2) / 2)
    np.testing.assert_allclose((mass * points).sum(axis=1) / mass.sum(axis=1), x[1:-1], atol=1e-12, rtol=0)
    assert truncnorm.mean(edges[-1], np.inf) == pytest.approx(x[-1], abs=1e-10)


@pytest.mark.parametrize(
    ("n", "d", "published"), [(10, 2, 0.32901), (100, 2, 0.038739), (100, 3, 0.22939), (100, 10, 4.8236)]
)
@pytest.mark.slow
def test_within_one_percent_of_pages_and_printems(n, d, published):
    """scripts/benchmarks/run.py has the whole table."""
    fresh = np.random.default_rng(99).standard_normal((400_000, d))
    found = clvq.tally(gaussian.optimal(n, d).nodes, fresh.T).errors.sum() / len(fresh)
    assert found == pytest.approx(published, rel=0.01)


def test_the_cache_is_read_and_a_broken_one_is_not(tmp_path, monkeypatch):
    monkeypatch.setenv("DSWITCH_CACHE", str(tmp_path))
    compute = gaussian.optimal.__wrapped__
    first = compute(3, 2)
    (file,) = tmp_path.iterdir()
    np.save(file, np.load(file) * [1, -1, -1])
    np.testing.assert_array_equal(compute(3, 2).nodes, -first.nodes)
    file.write_bytes(b"torn")
    np.testing.assert_array_equal(compute(3, 2).nodes, first.nodes)


def test_grid_files(tmp_path):
    path = tmp_path / "2_1_nopti"
    path.write_text("0.5 -0.7979 0.18 0.24\n0.5\t0.7979 0.18 0.24\n\n0 0 0.36 0.48\n")
    assert gaussian.read_grid(path, 1).nodes.tolist() == [[-0.7979], [0.7979]]
    with pytest.raises(InputError, match="dimension"):
        gaussian.read_grid(path, 2)
    path.write_text("0.5 -0.7979 0.18\n")
    with pytest.raises(InputError, match="Rows may be missing"):
        gaussian.read_grid(path, 1)


def test_an_empty_cell_is_put_to_use():
    points, nodes = np.random.default_rng(0).standard_normal((2, 2000)), np.array([[0.0, 0.0], [90.0, 90.0]])
    assert clvq.tally(nodes, points).counts[1] == 0
    nodes = clvq.tally(nodes, points).centroids(nodes)
    assert np.bincount(cKDTree(nodes).query(points.T)[1]).min() > 400
