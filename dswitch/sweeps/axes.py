"""The keys that a sweep varies. Each becomes a dimension of its table."""

import datetime
import itertools
import json
import math
import numbers
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from dswitch.errors import InputError
from dswitch.problem.overrides import key_parts

MOST_CASES = 10**6


class Axis(NamedTuple):
    """A dotted key, the values that it takes, and the coordinate that stands for them."""

    key: str
    values: list[object]
    labels: np.ndarray

    @property
    def is_plain(self) -> bool:
        """Whether JSON can hold the values, as it cannot a callable or a Series."""
        return all(_as_json(value) is not None for value in self.values)

    def record(self) -> list[object]:
        """The labels, and the values too where they differ, for a store's identity."""
        pairs = zip(self.labels.tolist(), map(_as_json, self.values), strict=True)
        return [
            label if text in (None, label) or json.loads(text) == label else [label, text]
            for label, text in pairs
        ]


def read_axes(over: object) -> list[Axis]:
    if not isinstance(over, Mapping) or not over:
        raise InputError(
            'over: expected dotted keys with their values, such as {"discount": [0.05, 0.1]}, '
            f"and found {over!r}."
        )
    axes = [_axis(key, values) for key, values in over.items()]
    for first, second in itertools.combinations(axes, 2):
        if all(a == b for a, b in zip(key_parts(first.key), key_parts(second.key), strict=False)):
            raise InputError(f"{first.key} and {second.key} set the same key. Sweep only one of them.")
    if (count := math.prod(len(axis.values) for axis in axes)) > MOST_CASES:
        raise InputError(
            f"The sweep has {count:,} cases, over the limit of {MOST_CASES:,}. Use fewer values."
        )
    return axes


def _axis(key: object, given: object) -> Axis:
    if not isinstance(key, str) or key == "regime" or "/" in key:
        raise InputError(
            f"{key!r} cannot name a dimension of the table. Sweep a dotted key such as regime.on.profit, "
            "with no slash in it."
        )
    if isinstance(given, str | bytes) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0:
        raise InputError(
            f"{key}: expected a list of values, and found {given!r}. For one value, write [{given!r}]."
        )
    if isinstance(given, Mapping):
        names, values = [_native(name) for name in given], [_native(value) for value in given.values()]
    else:
        names = values = [_native(value) for value in given]
    if not values:
        raise InputError(f"{key}: the list of values is empty. Give at least one.")
    are_numbers = all(isinstance(name, numbers.Real) for name in names)
    labels = np.array(names if are_numbers else [_label(key, name) for name in names])
    if repeated := [label for label, count in Counter(labels.tolist()).items() if count > 1]:
        raise InputError(f"{key}: {repeated[0]!r} is given more than once. Give each value once.")
    return Axis(key, values, labels)


def _native(value: object) -> object:
    """Python's own kind of number, text or list for one of NumPy's or xarray's."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.generic | np.ndarray) or getattr(value, "ndim", None) == 0:
        array = np.asarray(value)
        return (array.astype("datetime64[us]") if array.dtype.kind == "M" else array).tolist()
    return value


def _label(key: str, value: object) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, datetime.date):
        return value.isoformat()
    label = _as_json(value) or getattr(value, "__name__", "<lambda>")
    if label == "<lambda>":
        raise InputError(
            f"{key}: a {type(value).__name__} cannot label a case. "
            'Name the values, as in {"low": first, "high": second}.'
        )
    return label


def _as_json(value: object) -> str | None:
    try:
        return json.dumps(value.isoformat() if isinstance(value, datetime.date) else value)
    except TypeError:
        return None
