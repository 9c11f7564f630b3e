"""How to approximate a problem: the two methods' options, as in a file's `[method]` table."""

import dataclasses
import math
import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from dswitch.errors import InputError
from dswitch.inputs import keys
from dswitch.process.dynamics import Dynamics

DEFAULT_TOLERANCE = 1e-3
_LEAST = {"steps": 1, "seed": 0, "save": 1, "chunk": 1, "checkpoint": 1, "nodes": 1, "paths": 2, "levels": 2}
MOST_STEPS = 10**8  # about an hour on the smallest lattice
_MOST = {"steps": MOST_STEPS, "paths": 10**11}

OwnPaths: TypeAlias = xr.Dataset | xr.DataArray | pd.DataFrame | str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True, kw_only=True)
class Method:
    name: ClassVar[str]
    _ONLY: ClassVar[dict[str, tuple[str, ...]]]  # the options that belong to one scheme

    scheme: str = "tuned"
    steps: int | None = None
    tolerance: float | None = None
    seed: int = 0
    checkpoint: int | None = None
    levels: int | None = None

    def __post_init__(self) -> None:
        keys.choice(self.scheme, "method.scheme", ("tuned", "paper"))
        for option, value in vars(self).copy().items():
            if value is None and option != "seed":
                continue
            for scheme, own in self._ONLY.items():
                if option in own and scheme != self.scheme:
                    raise InputError(
                        f'method.{option} is an option of scheme = "{scheme}", and the scheme is '
                        f'"{self.scheme}". Remove it, or change method.scheme.'
                    )
            object.__setattr__(self, option, _checked(option, value))

    def options(self) -> dict[str, Any]:
        return {"name": self.name} | {key: value for key, value in vars(self).items() if value is not None}


@dataclass(frozen=True, kw_only=True)
class Markovian(Method):
    """A lattice in the state. For up to three or four states; the regime may drive them.

    Args:
        scheme: "tuned", or "paper" for the paper's algorithm to the letter.
        steps: Time steps, a multiple of the problem's `decisions`. By default they are refined.
        tolerance: The error to refine to, relative to the largest initial value. The default is 1e-3.
        seed: Recorded, and the default seed of simulations on the result.
        checkpoint: Steps between checkpoints. By default, some seconds of work.
        levels: Levels in the grid of a stock. By default, an exact grid if there is one, or else refined.
        points: Points on every axis, or by state. By default they are refined.
        extent: The lattice's (low, high) by state. By default, as far as paths go.
        budget: Refinement stops before a lattice that needs more updates of a value than this (3e10).
        save: How many dates to keep. By default every decision date, or as many as fit in 1 GiB.
        chunk: The most lattice points in one task, and in one chunk of the store.
        spacing: In the paper's scheme, the distance between lattice points.
        radius: In the paper's scheme, the radius of the ball around 0 that holds the lattice.
        quantizer: In the paper's scheme, the size of the Gaussian quantizer, or a grid file's path.
    """

    name = "markovian"
    _ONLY: ClassVar = {
        "tuned": ("tolerance", "points", "extent", "budget", "levels"),
        "paper": ("spacing", "radius", "quantizer"),
    }

    points: int | Mapping[str, int] | None = None
    extent: Mapping[str, Sequence[float]] | None = None
    budget: float | None = None
    save: int | None = None
    chunk: int | None = None
    spacing: float | None = None
    radius: float | None = None
    quantizer: int | str | os.PathLike[str] | None = None


@dataclass(frozen=True, kw_only=True)
class Marginal(Method):
    """One grid for each date, trained on paths. For any number of states that the regime does not drive.

    Args:
        scheme: "tuned", with a fit in each cell, or "paper" for the plain tree.
        steps: Time steps, a multiple of the problem's `decisions`.
        tolerance: The relative error to aim for, by the numbers of paths and steps. A miss is reported.
        seed: The seed of every random stream.
        checkpoint: Dates between checkpoints. By default, some seconds of work.
        levels: Levels in the grid of a stock. By default, an exact grid if there is one, or else refined.
        nodes: Nodes on all dates together, shared out by the paper's rule.
        paths: How many paths the values are fitted on. Or your own paths, in place of the states' dynamics:
            an xarray by `time` and `path`, a pandas frame, or a Zarr, NetCDF, Parquet, Excel or CSV file.
            For a table that needs options, a dict of `file`, `decimal`, `date_order`, `timezone`, `sheet`.
        tree: A finished store of this method on the same dynamics, whose grids are used again.
    """

    name = "marginal"
    _ONLY: ClassVar = {"tuned": ("tolerance", "levels")}

    nodes: int | None = None
    paths: int | OwnPaths | None = None
    tree: str | os.PathLike[str] | None = None

    @property
    def path_count(self) -> int | None:
        """`paths`, if it is a number."""
        return self.paths if isinstance(self.paths, int) else None


METHODS: dict[str, type[Method]] = {kind.name: kind for kind in (Markovian, Marginal)}


def option_names(kind: type[Method]) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def from_table(table: Mapping[str, Any], dynamics: Dynamics) -> Method:
    """The method of a `[method]` table. With no name, its options or else the problem decide."""
    known = {name: set(option_names(kind)) for name, kind in METHODS.items()}
    options = keys.table(table, "method", ["name", *sorted(known["markovian"] | known["marginal"])])
    fitting = [name for name in known if set(options) <= known[name]]
    usual = "markovian" if len(dynamics.origin) <= 3 or dynamics.controlled else "marginal"
    name = keys.choice(
        options.pop("name", fitting[0] if len(fitting) == 1 else usual), "method.name", METHODS
    )
    for option in options:
        if option not in known[name]:
            raise InputError(
                f"method.{option} is no option of the {name} method. Remove it, or change method.name."
            )
    return METHODS[name](**options)


def _checked(option: str, value: Any) -> Any:
    key = f"method.{option}"
    if option == "paths" and are_own_paths(value):
        return _own_paths(value)
    if option == "paths" and np.ndim(value):
        raise InputError(
            f"{key}: an array has no names. Give an xarray with a variable for each state, by time and path."
        )
    if option in _LEAST:
        count = keys.whole(value, key, _LEAST[option])
        if count > _MOST.get(option, math.inf):
            raise InputError(f"{key} is {count:,}, over its limit of {_MOST[option]:,}. Lower it.")
        return count
    if option in ("tolerance", "budget", "spacing", "radius"):
        return keys.positive(value, key)
    if option == "points":
        if isinstance(value, Mapping):
            return {name: keys.whole(n, f"{key}.{name}", 4) for name, n in value.items()}
        return keys.whole(value, key, 4)
    if option == "extent":
        return {name: _range(ends, f"{key}.{name}") for name, ends in keys.table(value, key).items()}
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if option == "tree":
        raise InputError(f"{key}: expected the path or URL of a store, and found a {type(value).__name__}.")
    return keys.whole(value, key, 1)


def are_own_paths(paths: object) -> bool:
    """Whether a value of `method.paths` gives paths, and not their number."""
    if isinstance(paths, str):
        return not keys.is_numeral(paths)
    return isinstance(paths, os.PathLike | Mapping | pd.DataFrame | xr.DataArray)


def _own_paths(value: Any) -> Any:
    if isinstance(value, Mapping) and not isinstance(value, xr.Dataset):
        table = keys.table(value, "method.paths", ("file", "decimal", "date_order", "timezone", "sheet"))
        if not isinstance(table.get("file"), str | os.PathLike):
            raise InputError("method.paths.file is missing. Give the name of the file of paths.")
        return table | {"file": os.fspath(table["file"])}
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _range(ends: Any, key: str) -> list[float]:
    pair = list(ends) if isinstance(ends, list | tuple) else []
    if (
        len(pair) != 2
        or not all(isinstance(end, numbers.Real) for end in pair)
        or not -math.inf < pair[0] < pair[1] < math.inf
    ):
        raise InputError(f"{key}: expected [low, high], two finite numbers that rise, and found {ends!r}.")
    return [float(end) for end in pair]
