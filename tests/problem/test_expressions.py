import numpy as np
import pytest
from helpers import claim

import dswitch
from dswitch.errors import InputError

X = np.array([0.5, 2.0, 3.0])
STATE = {"x": {"initial": 1.0, "volatility": 1.0}}


def evaluate(source):
    problem = claim(STATE, source, parameters={"k": 2}, define={"twice": "2 * x"})
    return problem.scope(0.25, [X])[problem.regimes[0].terminal]


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("2 * x ^ 2", 2 * X**2),
        ("-x ^ 2", -(X**2)),
        ("2 ^ x ^ 2", 2 ** (X**2)),
        ("x ** -k + 1 / x / 2", X**-2 + 0.5 / X),
        ("max(x, 1, twice - 3)", np.maximum(np.maximum(X, 1), 2 * X - 3)),
        ("min(x, k) - abs(1 - x)", np.minimum(X, 2) - np.abs(1 - X)),
        ("where(x > 1 and not x >= 3 or x < 0.6, t, pi)", [0.25, 0.25, np.pi]),
        ("1 < x < 3", [0, 1, 0]),
        ("(x > 1) + (x > 2) - (x == 2)", [0, 0, 2]),
        ("exp(log(x)) + sqrt(x) * sin(x) / cos(x)", X + np.sqrt(X) * np.tan(X)),
        (lambda x, t, twice, k: x * t + twice + k, 2.25 * X + 2),
    ],
)
def test_values(source, expected):
    np.testing.assert_allclose(evaluate(source), expected)


@pytest.mark.parametrize(
    "source",
    [
        "__import__('os').system('touch ran')",
        "open('ran', 'w')",
        "x.__class__",
        "(lambda: 1)()",
        "[x for x in (1, 2)]",
        "x[0]",
        "'text'",
        "(y := 1)",
        "x +",
        "exp(x, 2)",
        "",
        "(" * 5000 + "x" + ")" * 5000,
        "-" * 5000 + "x",
    ],
    ids=lambda source: source[:20],
)
def test_anything_else_is_refused_by_key(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=r"regime\.only\.terminal"):
        evaluate(source)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("source", "nearest"), [("twcie + 1", "twice"), ("sqr(x)", "sqrt"), (lambda twise: 1, "twice")]
)
def test_the_nearest_name_is_suggested(source, nearest):
    with pytest.raises(InputError, match=f"Did you mean '{nearest}'"):
        evaluate(source)


@pytest.mark.parametrize("method", [dswitch.Markovian(), dswitch.Marginal(paths=1000)])
def test_nan_where_the_process_goes(method):
    with pytest.raises(InputError, match=r"regime\.only\.profit is NaN at x = -"):
        dswitch.solve(claim(STATE, 0, profit="sqrt(x)"), method)


def test_infinity_in_the_branch_not_taken():
    result = dswitch.solve(claim(STATE, "where(x < 1e9, x, 1 / (x - x)) + where(x < 1e9, 0, inf)"))
    assert result.initial_value.item() == pytest.approx(1.0)


@pytest.mark.parametrize("slip", [lambda x: np.max([x, 0 * x]), lambda x: x - x.mean()])
def test_a_callable_that_mixes_points(slip):
    with pytest.raises(InputError, match=r"terminal.*depends on the other points"):
        dswitch.solve(claim(STATE, slip))


def test_a_callable_that_cannot_take_arrays():
    with pytest.raises(InputError, match=r"terminal.*np\.where"):
        dswitch.solve(claim(STATE, lambda x: x if x > 0 else 0))
