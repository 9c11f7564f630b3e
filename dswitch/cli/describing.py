"""A problem, a method and a result, as `solve`, `check` and `info` describe them."""

import json
import math
import re

import xarray as xr

from dswitch.cli.common import by_regime, figure, print_table
from dswitch.store.schema import Json


def answer(result: xr.Dataset) -> Json:
    """What `--json` prints of a result."""
    names = [
        "initial_value",
        "initial_error",
        *(["intrinsic_value", "intrinsic_error"] if _has_stock(result) else []),
    ]
    numbers = {name: by_regime(result[name]) for name in names}
    return numbers | {"method": json.loads(result.attrs["method"]), "warning": result.attrs.get("warning")}


def print_values(result: xr.Dataset) -> None:
    values, errors = by_regime(result["initial_value"]), by_regime(result["initial_error"])
    worst, scale = float(result["initial_error"].max()), float(abs(result["initial_value"]).max())
    rows = [
        [
            name,
            figure(value, worst, scale),
            "not estimated" if math.isnan(errors[name]) else f"{errors[name]:.1e}",
        ]
        for name, value in values.items()
    ]
    if not _has_stock(result):
        print_table([["Starting in", "Value", "Error"], *rows])
        return
    for row, value, error in zip(
        rows, result["intrinsic_value"].values, result["intrinsic_error"].values, strict=True
    ):
        row.append(figure(value, max(worst, error), scale))
    print_table([["Starting in", "Value", "Error", "Intrinsic"], *rows])


def _has_stock(result: xr.Dataset) -> bool:
    return "intrinsic_value" in result.data_vars


def problem_facts(source: Json) -> dict[str, str]:
    """A few lines on a problem, from its keys as a file or a store holds them."""
    switching = (
        f"{source['decisions'] + 1:.0f} decision dates" if "decisions" in source else "switching at any time"
    )
    start = " from " + re.sub("T00:00:00$", "", source["start"]) if "start" in source else ""
    return {
        "States": ", ".join(source["state"]),
        **({"Stock": ", ".join(source["stock"])} if "stock" in source else {}),
        **({"Jumps": ", ".join(source["jump"])} if "jump" in source else {}),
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
        if "held_out" in method:
            sizes += f" of your own, and {method['held_out']} more held out"
    levels = f", {method['levels']} levels" if "levels" in method else ""
    return f"{method['name']}, {method['scheme']} scheme: {method['steps']} steps, {sizes}{levels}"
