"""What expressions may compute: the allow-list, on NumPy arrays.

Truth is 1 or 0. A comparison with NaN is NaN rather than false, so that it is reported; it is
dropped only where the other side of `and` or `or`, or the branch taken by `where`, settles the value.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np

Values: TypeAlias = Any
"""A float, or an array with one for each point. NumPy's types cannot say that both broadcast alike."""

_ROUNDING = 1e-14  # relative


def _compare(test: Callable[[Values, Values], Values], a: Values, b: Values) -> Values:
    return np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


def _truth(a: Values) -> Values:
    """0 for zero and 1 for any other number. NaN stays NaN."""
    return np.abs(np.sign(a))


def _both(a: Values, b: Values) -> Values:
    return np.where((a == 0) | (b == 0), 0.0, _truth(a) * _truth(b))


def _not(a: Values) -> Values:
    return 1.0 - _truth(a)


def _either(a: Values, b: Values) -> Values:
    return _not(_both(_not(a), _not(b)))


def _where(condition: Values, a: Values, b: Values) -> Values:
    return np.where(np.isnan(condition), np.nan, np.where(condition, a, b))


def _interpolate(x: Values, *points: Values) -> Values:
    """Linear between the points x0, y0, x1, y1, ... and flat beyond. NaN if their x fall."""
    value = points[1] + 0 * x
    for x0, y0, x1, y1 in zip(points[0::2], points[1::2], points[2::2], points[3::2], strict=False):
        share = np.where(x >= x1, 1.0, np.divide(np.maximum(x - x0, 0), np.where(x1 > x0, x1 - x0, 1)))
        value = value + np.where(x1 >= x0, share, np.nan) * (y1 - y0)
    return value


COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
_UNARY = {
    name: getattr(np, name)
    for name in (
        *("abs", "exp", "log", "log10", "sqrt", "floor", "ceil", "sign"),
        *("sin", "cos", "tan", "sinh", "cosh", "tanh"),
        *("arcsin", "arccos", "arctan", "asin", "acos", "atan"),
    )
}
OPERATIONS: dict[str, Callable[..., Values]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "//": np.floor_divide,
    "%": np.mod,
    "^": np.power,
    "negate": np.negative,
    "and": _both,
    "or": _either,
    "not": _not,
    "where": _where,
    "interp": _interpolate,
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
    **{symbol: partial(_compare, test) for symbol, test in COMPARISONS.items()},
    **_UNARY,
}
# The number of arguments of each function that can be called by name; 0 means any.
FUNCTIONS = {"where": 3, "min": 0, "max": 0, "interp": 0, **dict.fromkeys(_UNARY, 1)}
CONSTANTS = {"pi": float(np.pi), "inf": float(np.inf)}
# Operations whose result jumps, so that the last bit of an argument can matter.
JUMPING = {*COMPARISONS, "floor", "ceil", "%", "//"}
# Operations whose result has a kink or a jump.
ROUGH = {*COMPARISONS, "min", "max", "interp", "abs", "floor", "ceil", "sign", "%", "//"}


def without_rounding(operation: str, a: Values, b: Values = 1.0) -> Values:
    """One of `JUMPING`, where an argument that is within rounding of a jump counts as exactly on it.

    Date 7 of 365 must meet `t >= 7 / 365`, and `floor(365 * t)` must be 7 there.
    """
    if operation in COMPARISONS:
        return OPERATIONS[operation](np.where(np.abs(a - b) < _ROUNDING * np.abs(b), b, a), b)
    whole = np.rint(ratio := np.divide(a, b))
    is_whole = np.abs(ratio - whole) < _ROUNDING * np.abs(whole)
    plain = OPERATIONS[operation](a) if operation in _UNARY else OPERATIONS[operation](a, b)
    return np.where(is_whole, 0.0 if operation == "%" else whole, plain)[()]
