"""A problem, a method and a result, as `solve`, `check` and `info` describe them."""

import json
import math
import re

import xarray as xr

from dswitch.cli.common import by_regime, figure, print_table
from dswitch.store.schema import Json


def answer(result: xr.Dataset) -> Json:
    """What `--json` prints of a result."""
    numbers = {name: by_regime(result[name]) for name in ("initial_value", "initial_error")}
    return numbers | {"method": json.loads(result.attrs["method"]), "warning": result.attrs.get("warning")}


def print_values(result: xr.Dataset) -> None:
    values, errors = by_regime(result["initial_value"]), by_regime(result["initial_error"])
    worst, scale = max(errors.values()), max(map(abs, values.values()))
    rows = [
        [
            name,
            figure(value, worst, scale),
            "not estimated" if math.isnan(errors[name]) else f"{errors[name]:.1e}",
        ]
        for name, value in values.items()
    ]
    print_table([["Starting in", "Value", "Error"], *rows])


def problem_facts(source: Json) -> dict[str, str]:
    """A few lines on a problem, from its keys as a file or a store holds them."""
    switching = (
        f"{source['decisions'] + 1:.0f} decision dates" if "decisions" in source else "switching at any time"
    )
    start = " from " + re.sub("T00:00:00$", "", source["start"]) if "start" in source else ""
    return {
        "States": ", ".join(source["state"]),
        "Regimes": ", ".join(source["regime"]),
        "Horizon": f"{source['horizon']:g}{start}, with {switching}",
    }


def describe_method(method: Json) -> str:
    """One line on a method whose sizes have been resolved."""
    if method["name"] == "markovian":
        shape = " x ".join(map(str, method["points"].values()))
        chunks = "1 chunk" if method["chunks"] == 1 else f"{method['chunks']} chunks"
        sizes = f"{shape} points in {chunks}"
    else:
        sizes = f"{method['nodes']} nodes, {method['paths']} paths"
    return f"{method['name']}, {method['scheme']} scheme: {method['steps']} steps, {sizes}"
