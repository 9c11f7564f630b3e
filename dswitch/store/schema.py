"""What a result holds, declared once."""

import importlib.metadata
import itertools
import json
import math
import platform
from collections.abc import Mapping, Sequence
from datetime import UTC
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dswitch.problem.model import Problem
from dswitch.version import __version__

Json = dict[str, Any]
Index = int | slice | tuple[int | slice, ...]

FORMAT_VERSION = 2
READABLE_FORMATS = (1, 2)
SOFTWARE = "dswitch"
# The folder of an unfinished run. No state's name has a dot, so none can collide with it.
WORK = ".work"
RUN_FILE = f"{WORK}/run.json"
PROGRESS_FILE = f"{WORK}/progress.json"
SWEEP = "sweep"  # the entry of a sweep's request that holds its keys and values
KEPT_CASES = "cases"  # the folder of a sweep's whole results
RUNNING_CASES = ".cases"  # and that of the checkpoints of its large cases, if they are not kept
TREE = "tree"  # the group of grids and transition counts
GIVEN_PATHS = "solver_paths"  # in a result that was trained on the user's own
# Arrays by date and entry, which are written only as far as each date has entries.
SPARSE = (f"{TREE}/origin", f"{TREE}/target", f"{TREE}/count")
# The attributes that the root's seal covers. A later format may add to them, and this one may not.
ATTRIBUTES = (
    *("software", "format_version", "status", "problem", "request", "seed", "versions"),
    *("method", "warning", "checksums"),
)
_SECONDS_IN_A_DAY = 86400
_LONGEST_DATED_HORIZON = 200  # years, since nanosecond dates end in 2262

DESCRIPTIONS = {
    "value": "Value in time-t money, before that date's switch",
    "policy": "Index of the regime to be in; -1 where there is no point",
    "initial_value": "Value at the initial state",
    "initial_error": "Estimated absolute error of initial_value; NaN if none was made",
    "initial_standard_error": "Standard error of initial_value, a mean over held-out paths",
    "solver_paths": "The first held-out paths, with the logarithm of each state in the method's `log`",
    "weight": "Share of paths in the node's cell",
    "distortion": "Mean squared distance to the nearest node, in standardised coordinates",
    "solver_continuation": "Value of each mode if no switch is made at the date",
    "solver_every_date": "The same at every decision date before the horizon, on the coarse lattice if any",
    "solver_projection": "Map from a point's coordinates or features to the space of the cells",
    "solver_centre": "Nodes in the space of the cells",
    "tree/grid": "Nodes in the stepping coordinates: the logarithm of each state in the method's `log`",
    "tree/entries": "How many transitions from the date were counted",
    "tree/origin": "Node at the date",
    "tree/target": "Node at the next date",
    "tree/count": "Paths that went from origin to target",
    "solver_fit": "Continuation value of each mode in each cell, as coefficients of the regressors",
}
STOCK_DESCRIPTIONS = {
    "move": "Best amount to put in, or if negative to take out; NaN where the limits cannot be met",
    "intrinsic_value": "Value of the best schedule that is fixed at time 0",
    "intrinsic_error": "Estimated absolute error of intrinsic_value",
}


def choice_field(
    name: str, dims: tuple[str, ...], shape: tuple[int, ...], chunks: tuple[int, ...]
) -> "Field":
    """The field of `value`, `policy` or `move`."""
    return Field(
        name,
        dims,
        shape,
        chunks,
        "int16" if name == "policy" else "float64",
        STOCK_DESCRIPTIONS.get(name, ""),
    )


class Field(NamedTuple):
    """A variable that is too large for the client: tasks write its chunks."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str = "float64"
    description: str = ""  # of a variable whose name is free for a state where there is no stock

    @property
    def fill(self) -> float:
        """What stands where nothing was written."""
        return np.nan if self.dtype.startswith("float") else -1

    @property
    def attrs(self) -> dict[str, str]:
        description = self.description or DESCRIPTIONS.get(self.name)
        return {"long_name": description} if description else {}

    @property
    def temporary(self) -> bool:
        """Whether it is a checkpoint or the like, and no part of the result."""
        return self.name.startswith(f"{WORK}/")

    @property
    def in_group(self) -> bool:
        return "/" in self.name

    @property
    def is_coordinate(self) -> bool:
        """Whether it is a state at a tree's nodes, and so has a name that the user chose."""
        return not self.in_group and not self.attrs

    @property
    def stored_chunks(self) -> tuple[int, ...]:
        """`chunks`, cut down to the array's own size."""
        return tuple(max(min(chunk, size), 1) for chunk, size in zip(self.chunks, self.shape, strict=True))

    def required_keys(self) -> list[str]:
        """The Zarr keys of the chunks that a finished run must have written."""
        if self.name in SPARSE:
            return []
        grid = [math.ceil(size / chunk) for size, chunk in zip(self.shape, self.stored_chunks, strict=True)]
        return chunk_keys(self.name, grid)


def chunk_keys(array: str, grid: Sequence[int]) -> list[str]:
    """The Zarr keys of an array that has `grid` chunks along its axes."""
    return ["/".join([array, "c", *map(str, index)]) for index in itertools.product(*map(range, grid))]


class Outcome(NamedTuple):
    """What a method returns, beside the fields that it wrote."""

    value: np.ndarray
    error: np.ndarray
    times: np.ndarray
    fields: list[Field]
    coords: dict[str, Any]
    method: Json  # as resolved
    warning: str = ""
    by_regime: tuple[tuple[str, np.ndarray], ...] = ()  # more variables, which have descriptions here


def elapsed(times: np.ndarray) -> np.ndarray:
    """Model times as durations, to the second."""
    return np.rint(times * 365 * _SECONDS_IN_A_DAY).astype("timedelta64[s]")


def small_variables(problem: Problem, outcome: Outcome, attrs: Json) -> xr.Dataset:
    """The part of the result that the client holds. `attrs` is the run's identity."""
    coords = {"time": outcome.times, "regime": np.array(problem.regime_names, dtype=object), **outcome.coords}
    if problem.start is not None and problem.horizon < _LONGEST_DATED_HORIZON:
        start = problem.start.astimezone(UTC).replace(tzinfo=None) if problem.start.tzinfo else problem.start
        coords["date"] = (
            "time",
            (np.datetime64(start, "s") + elapsed(outcome.times)).astype("datetime64[ns]"),
        )
    numbers = {"initial_value": outcome.value, "initial_error": outcome.error, **dict(outcome.by_regime)}
    descriptions = DESCRIPTIONS | STOCK_DESCRIPTIONS
    method = outcome.method | ({"formulas": problem.formulas} if problem.formulas else {})
    variables = {
        name: xr.Variable("regime", data, {"long_name": descriptions[name]}) for name, data in numbers.items()
    }
    attrs = attrs | {"status": "complete", "method": json.dumps(method)}
    if outcome.warning:
        attrs["warning"] = outcome.warning
    return xr.Dataset(variables, coords, attrs)


def identity(problem: str, request: Json) -> Json:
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


def is_sweep(attrs: Mapping[Any, Any]) -> bool:
    return SWEEP in json.loads(attrs.get("request", "{}"))


@cache
def versions() -> str:
    libraries = {
        name: importlib.metadata.version(name) for name in ("numpy", "numba", "dask", "xarray", "zarr")
    }
    return json.dumps({SOFTWARE: __version__, "python": platform.python_version(), **libraries})
