"""The paper's scheme against a direct loop over its formula."""

import numpy as np
import pytest
from helpers import plant
from references import paper_form

import dswitch
from dswitch.quantization.gaussian import optimal


def test_the_example_has_the_smooth_fit_constants():
    assert dswitch.load("paper").source["parameters"] == pytest.approx(paper_form()._asdict(), rel=1e-11)


@pytest.mark.parametrize("d", [1, 2])
def test_a_direct_loop(d, tmp_path):
    names, (nodes, weights), h = "xy"[:d], optimal(7, d), 0.25
    states = {
        name: {"initial": 0.33, "drift": f"0.3 - {name}", "volatility": f"1 + {name}^2 / 5"} for name in names
    }
    problem = plant(
        state=states, decisions=None, regime={"off": {"terminal": "x^2"}, "on": {"profit": "x + t"}}
    )
    line = 0.25 * np.arange(-8, 9)
    points = np.stack(np.meshgrid(*[line] * d, indexing="ij"), axis=-1).reshape(-1, d)
    points = points[(points**2).sum(axis=1) <= 4]

    def project(y):
        return ((y[..., None, :] - points) ** 2).sum(axis=-1).argmin(axis=-1)

    ahead = project(
        (points + h * (0.3 - points))[:, None] + (1 + points**2 / 5)[:, None] * np.sqrt(h) * nodes
    )
    kept = np.array([points[:, 0] ** 2, 0 * points[:, 0]])
    for k in (3, 2, 1, 0):
        value = np.maximum(kept, kept[::-1] - 0.02)
        kept = np.exp(-0.1 * h) * value[:, ahead] @ weights + h * np.outer([0, 1], points[:, 0] + k * h)
    expected = np.maximum(kept, kept[::-1] - 0.02)[:, project(np.full(d, 0.33))]

    np.savetxt(tmp_path / "grid", np.column_stack([weights, nodes, 0 * weights]))
    for quantizer in (7, tmp_path / "grid"):
        method = dswitch.Markovian(
            scheme="paper", steps=4, spacing=0.25, radius=2, quantizer=quantizer, chunk=60
        )
        result = dswitch.solve(problem, method)
        np.testing.assert_allclose(result.initial_value, expected, rtol=1e-7)
        assert result.initial_error.isnull().all()
        assert result.value.isel(time=0, regime=0).count() == len(points)
