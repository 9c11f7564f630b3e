"""What the commands share: settings, the choice of cluster, and printing."""

import json
import math
import tomllib
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import xarray as xr

from dswitch.cluster.launch import connect
from dswitch.errors import InputError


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


def client_for(options: Any) -> AbstractContextManager[Any]:
    flags = ("workers", "scheduler", "cluster", "tls_ca", "tls_cert", "tls_key")
    return connect(**{flag: getattr(options, flag) for flag in flags})


def by_regime(array: xr.DataArray) -> dict[str, Any]:
    return dict(zip(array["regime"].values.tolist(), array.values.tolist(), strict=True))


def print_json(content: Any) -> None:
    """Strict JSON, which has null for NaN."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(entry) for key, entry in value.items()}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(strict(content), indent=2))


def print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *rest in rows:
        print("  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip())


def print_facts(facts: dict[str, Any]) -> None:
    for name, fact in facts.items():
        print(f"{name + ':':<10}{fact}")


def figure(value: float, error: float, scale: float = 0.0) -> str:
    """A number, to one digit more than its error leaves sure."""
    if math.isnan(value):
        return "none"
    size = max(abs(value), scale) or 1.0
    if not 1e-4 < size < 1e12:
        return f"{value:.7g}"
    error = max(error, 1e-10 * size) if math.isfinite(error) else 1e-5 * size
    return f"{value:.{max(1 - math.floor(math.log10(error)), 0)}f}"
