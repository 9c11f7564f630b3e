"""Typed access to the tables of a problem file, with errors that name the key."""

import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any

from dswitch.errors import InputError, suggestion


def table(value: object, key: str, known: Collection[str] | None = None, noun: str = "key") -> dict[str, Any]:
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
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number: Any = value
        if least <= number < 2**63 and number == int(number):
            return int(number)
    raise InputError(f"{key}: expected a whole number of at least {least}, and found {value!r}.")


def positive(value: object, key: str) -> float:
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and 0 < float(value) < math.inf:
        return float(value)
    raise InputError(f"{key}: expected a finite number above 0, and found {value!r}.")


def choice(value: object, key: str, known: Collection[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{key}: unknown value {value!r}. {suggestion(str(value), known)}")
    return value


def pairs(value: object, key: str, names: Collection[str], noun: str) -> dict[tuple[str, str], Any]:
    """The `a.b = ...` entries of a table, without its `default`. Python may also write `(a, b): ...`."""
    found: dict[tuple[str, str], Any] = {}
    names = dict.fromkeys(names)  # for quick look-up, in order
    for first, row in table(nest(value), key, [*names, "default"], noun).items():
        if first != "default":
            found |= {(first, second): v for second, v in table(row, f"{key}.{first}", names, noun).items()}
    return found


def nest(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    nested = {k: v for k, v in value.items() if not (isinstance(k, tuple) and len(k) == 2)}
    for first, second in (k for k in value if k not in nested):
        nested[first] = {**nested.get(first, {}), second: value[first, second]}
    return nested
