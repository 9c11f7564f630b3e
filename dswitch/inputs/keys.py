"""Typed access to the tables of a problem file, with errors that name the key."""

import math
import numbers
import re
from collections.abc import Collection, Mapping
from typing import Any

from dswitch.errors import InputError, suggestion

Keys = Mapping[Any, Any]
"""A table of keys as the user wrote it, whose names and values are still to be checked."""


def table(value: object, key: str, known: Collection[str] | None = None, noun: str = "key") -> dict[str, Any]:
    """A copy of the table at the dotted `key`, empty if it is absent. Its names must be among `known`."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise InputError(f"{key}: expected a table of keys, such as {key}.NAME = ..., and found {value!r}.")
    for name in value:
        place = f"{key}.{name}" if key else str(name)
        if not isinstance(name, str):
            raise InputError(f"{place}: names must be strings.")
        if known is not None and name not in known:
            raise InputError(f"{place}: unknown {noun} '{name}'. {suggestion(name, known)}")
    return dict(value)


def whole(value: object, key: str, least: int) -> int:
    """A whole number from `least` up, which may be written as a float such as 1e6."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number: Any = value  # The type checker knows no comparisons of a Real.
        if least <= number < 2**63 and number == int(number):
            return int(number)
    raise InputError(f"{key}: expected a whole number of at least {least}, and found {value!r}.")


def is_numeral(text: str) -> bool:
    """Whether text that could be a file's name is rather a number in quotes, however it is written."""
    return re.fullmatch(r"[-+\d\s.,_]*(\d[eE][-+]?\d+)?", text) is not None


def positive(value: object, key: str) -> float:
    """A finite number above 0."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and 0 < float(value) < math.inf:
        return float(value)
    raise InputError(f"{key}: expected a finite number above 0, and found {value!r}.")


def choice(value: object, key: str, known: Collection[str]) -> str:
    """One of the `known` words."""
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{key}: unknown value {value!r}. {suggestion(str(value), known)}")
    return value


def pairs(value: object, key: str, names: Collection[str], noun: str) -> dict[tuple[str, str], Any]:
    """The `a.b = ...` entries of a table, without its `default`. Python may also write `(a, b): ...`."""
    known = dict.fromkeys(names)  # for quick look-up, in order
    found = {}
    for first, row in table(nest(value), key, [*known, "default"], noun).items():
        if first != "default":
            for second, entry in table(row, f"{key}.{first}", known, noun).items():
                found[first, second] = entry
    return found


def nest(value: object) -> object:
    """A table with each entry `(a, b): x` written as `a: {b: x}`, as TOML has it. Anything else as it is."""
    if not isinstance(value, Mapping):
        return value
    paired = [name for name in value if isinstance(name, tuple) and len(name) == 2]
    nested = dict(value)
    for first, second in paired:
        nested[first] = {**nested.get(first, {}), second: nested.pop((first, second))}
    return nested
