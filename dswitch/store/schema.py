"""What a result holds, declared once."""

import importlib.metadata
import json
import platform
from datetime import UTC
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dswitch.problem.model import Problem
from dswitch.version import __version__

FORMAT_VERSION = 1
SOFTWARE = "dswitch"
WORK = "work"  # the folder of checkpoints, which goes when the run ends
TREE = "tree"  # the group of grids and transition counts

DESCRIPTIONS = {
    "value": "Value in time-t money, before that date's switch",
    "policy": "Index of the regime to be in; -1 where there is no point",
    "initial_value": "Value at the initial state",
    "initial_error": "Estimated absolute error of initial_value; NaN if none was made",
    "weight": "Share of paths in the node's cell",
    "distortion": "Mean squared distance to the nearest node, in standardised coordinates",
    "solver_continuation": "Value of each mode if no switch is made at the date",
    "solver_projection": "Map from a point's coordinates or features to the space of the cells",
    "solver_centre": "Nodes in the space of the cells",
    "tree/grid": "Nodes in the stepping coordinates: the logarithm of each state in the method's `log`",
    "tree/entries": "How many transitions from the date were counted",
    "tree/origin": "Node at the date",
    "tree/target": "Node at the next date",
    "tree/count": "Paths that went from origin to target",
    "solver_fit": "Continuation value of each mode in each cell, as coefficients of the regressors",
}


class Field(NamedTuple):
    """A variable that is too large for the client: tasks write its chunks."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str = "float64"

    @property
    def fill(self) -> Any:
        return np.nan if self.dtype.startswith("float") else -1

    @property
    def attrs(self) -> dict[str, str]:
        return {"long_name": DESCRIPTIONS[self.name]} if self.name in DESCRIPTIONS else {}


class Outcome(NamedTuple):
    """What a method returns, beside the fields that it wrote."""

    value: np.ndarray
    error: np.ndarray
    times: np.ndarray
    fields: list[Field]
    coords: dict[str, Any]
    method: dict[str, Any]  # as resolved
    warning: str = ""


def elapsed(times: np.ndarray) -> np.ndarray:
    """Model times as durations, to the second."""
    return np.rint(times * 365 * 86400).astype("timedelta64[s]")


def small_variables(problem: Problem, outcome: Outcome) -> tuple[dict[str, Any], dict[str, Any]]:
    """The variables and the coordinates that the client holds."""
    coords = {"time": outcome.times, "regime": np.array(problem.regime_names, dtype=object), **outcome.coords}
    if problem.start is not None and problem.horizon < 200:  # nanosecond dates end in 2262
        start = problem.start.astimezone(UTC).replace(tzinfo=None) if problem.start.tzinfo else problem.start
        coords["date"] = (
            "time",
            (np.datetime64(start, "s") + elapsed(outcome.times)).astype("datetime64[ns]"),
        )
    numbers = {"initial_value": outcome.value, "initial_error": outcome.error}
    variables = {
        name: xr.Variable("regime", data, {"long_name": DESCRIPTIONS[name]}) for name, data in numbers.items()
    }
    return variables, coords


def identity(problem: str, request: dict[str, Any]) -> dict[str, Any]:
    """The attributes that a store has from the start of its run."""
    return {
        "software": SOFTWARE,
        "format_version": FORMAT_VERSION,
        "status": "unfinished",
        "problem": problem,
        "request": json.dumps(request),
        "seed": request["seed"],
        "versions": versions(),
    }


def closing(outcome: Outcome) -> dict[str, Any]:
    """The attributes that are added at its end."""
    attrs = {"status": "complete", "method": json.dumps(outcome.method)}
    return attrs | ({"warning": outcome.warning} if outcome.warning else {})


@cache
def versions() -> str:
    libraries = {
        name: importlib.metadata.version(name) for name in ("numpy", "numba", "dask", "xarray", "zarr")
    }
    return json.dumps({SOFTWARE: __version__, "python": platform.python_version(), **libraries})
