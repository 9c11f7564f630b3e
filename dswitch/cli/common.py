"""What the commands share: settings, the choice of cluster, and printing."""

import json
import math
import tomllib
from argparse import Namespace
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import xarray as xr

from dswitch.cluster.launch import connect
from dswitch.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

_PLAIN_RANGE = (1e-4, 1e12)  # of the numbers that are printed without an exponent
_LEAST_RELATIVE_ERROR = 1e-10  # so that an exact value is not printed with its rounding noise
_ASSUMED_RELATIVE_ERROR = 1e-5  # where none was estimated


def settings(pairs: Iterable[str], flag: str) -> dict[str, Any]:
    """KEY=VALUE pairs. A value is TOML if it can be, and otherwise text, so expressions need no quotes."""
    found = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not (equals and key.strip() and text.strip()):
            raise InputError(f"{flag} {pair}: expected KEY=VALUE, with no space around the sign.")
        try:
            found[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            found[key.strip()] = text.strip()
    return found


def client_for(options: Namespace) -> AbstractContextManager["Client | None"]:
    """The cluster that the flags ask for, for the length of a `with`. None stands for threads."""
    flags = ("workers", "scheduler", "cluster", "tls_ca", "tls_cert", "tls_key")
    return connect(**{flag: getattr(options, flag) for flag in flags})


def by_regime(array: xr.DataArray) -> dict[str, Any]:
    """An array whose first dimension is `regime`, as plain numbers or lists by the regimes' names."""
    return dict(zip(array["regime"].values.tolist(), array.values.tolist(), strict=True))


def print_json(content: object) -> None:
    """Strict JSON, which has null for NaN."""

    def strict(value: object) -> object:
        if isinstance(value, dict):
            return {key: strict(entry) for key, entry in value.items()}
        if isinstance(value, list):
            return list(map(strict, value))
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(strict(content), indent=2))


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """The first column is aligned to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *rest in rows:
        print("  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip())


def print_facts(facts: Mapping[str, object]) -> None:
    for name, fact in facts.items():
        print(f"{name + ':':<10}{fact}")


def figure(value: float, error: float, scale: float = 0.0) -> str:
    """A number, rounded at the second digit of its error. `scale` is the largest number in its table."""
    if math.isnan(value):
        return "none"
    size = max(abs(value), scale) or 1.0
    if not _PLAIN_RANGE[0] < size < _PLAIN_RANGE[1]:
        return f"{value:.7g}"
    error = (
        max(error, _LEAST_RELATIVE_ERROR * size) if math.isfinite(error) else _ASSUMED_RELATIVE_ERROR * size
    )
    return f"{value:.{max(1 - math.floor(math.log10(error)), 0)}f}"
