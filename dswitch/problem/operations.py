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
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
    **{symbol: partial(_compare, test) for symbol, test in COMPARISONS.items()},
    **_UNARY,
}
# The number of arguments of each function that can be called by name; 0 means any.
FUNCTIONS = {"where": 3, "min": 0, "max": 0, **dict.fromkeys(_UNARY, 1)}
CONSTANTS = {"pi": float(np.pi), "inf": float(np.inf)}
# Operations whose result has a kink or a jump.
ROUGH = {*COMPARISONS, "min", "max", "abs", "floor", "ceil", "sign", "%", "//"}
