"""The user's own paths, checked against a solved problem and put in its stepping coordinates."""

import os
from dataclasses import asdict

import numpy as np
import pandas as pd
import xarray as xr

from dswitch.errors import InputError
from dswitch.inputs.paths import read_path_table, state_in_heading
from dswitch.inputs.table import Options
from dswitch.paths.sources import Given
from dswitch.policy.solution import Solution
from dswitch.process.dynamics import Dynamics

# A given time counts as a date when it is within this share of the interval between dates.
_NEAR = 1e-3


def read_paths(source: object, solution: Solution, options: Options) -> Given:
    """The paths in an xarray, a pandas frame or a file. They must have every state that has noise."""
    problem, dynamics = solution.problem, solution.dynamics
    names, driven = problem.state_names, _driven_by_regime(dynamics)
    if (driven & dynamics.has_volatility).any():
        name = names[np.argmax(driven & dynamics.has_volatility)]
        raise InputError(
            f"paths: the regime drives {name}, which has noise, so its path cannot be given. Use fresh paths."
        )
    needed = [name for name, noisy in zip(names, dynamics.has_volatility, strict=True) if noisy]
    place = str(source) if isinstance(source, str | os.PathLike) else "paths"
    if isinstance(source, str | os.PathLike | pd.DataFrame):
        data = read_path_table(source, names, needed, problem.start, options)
    else:
        data = _as_dataset(source, names, needed)
        refuse_options(options)

    for name, is_driven in zip(names, driven, strict=True):
        if name in data and is_driven:
            raise InputError(f"{place}: the regime drives {name}, so the policy makes its path. Remove it.")
        if name in needed and name not in data:
            raise InputError(
                f"{place}: the state {name} is missing. Give a variable of that name, by time and path."
            )
    axes = [a for a, name in enumerate(names) if name in data]
    data = data[[names[a] for a in axes]]
    if not axes or "time" not in data.coords or set(data.dims) not in ({"time"}, {"time", "path"}):
        raise InputError(
            f"{place}: expected states with a time coordinate, and the dimensions time and, "
            "for several, path."
        )
    (data,) = xr.broadcast(data if "path" in data.dims else data.expand_dims("path"))
    times = np.array([solution.time(when, anywhere=True) for when in data["time"].values])
    x = solution.states({names[a]: data[names[a]].transpose("time", "path").values for a in axes}, place)
    y = np.stack([np.log(x[a]) if dynamics.log[a] else x[a] for a in axes], axis=1)
    return Given(times, axes, y, data["path"].values, _observed(times, solution, place))


def refuse_options(options: Options) -> None:
    """Options for reading a table would do nothing where the paths come from none."""
    said = [key for key, value in asdict(options).items() if value is not None]
    if said:
        raise InputError(f"{said[0]} is for a file or a frame of paths, and none is given. Leave it out.")


def _driven_by_regime(dynamics: Dynamics) -> np.ndarray:
    """Which states move differently in different regimes, directly or through another such state."""
    regimes = [motion.regime for motion in dynamics.motions]
    axes = range(len(dynamics.problem.states))
    driven = np.array([len({(r.drift[a], r.volatility[a]) for r in regimes}) > 1 for a in axes])
    depends = np.any([motion.depends for motion in dynamics.motions], axis=0)
    while (reached := (depends & driven).any(axis=1) & ~driven).any():
        driven |= reached
    return driven


def _as_dataset(source: object, names: list[str], needed: list[str]) -> xr.Dataset:
    """An xarray of paths with a variable for each state."""
    if isinstance(source, xr.DataArray):
        if "state" not in source.dims:
            return source.to_dataset(name=source.name if source.name in names else (needed or names)[0])
        source = source.to_dataset("state")
    if not isinstance(source, xr.Dataset):
        raise InputError(
            "paths: expected a count, an xarray, a pandas frame or a file's path, "
            f"and found a {type(source).__name__}."
        )
    for variable in map(str, source.data_vars):
        named = None if variable in names else state_in_heading(variable, names)
        if named is not None and named[1].isdigit():
            raise InputError(
                f"paths: {variable} looks like another path of {named[0]}. "
                f"Join them along the dimension path, or drop {variable}."
            )
    return source


def _observed(times: np.ndarray, solution: Solution, place: str) -> dict[int, int]:
    """For each date on which the paths have a value, the index of its time."""
    horizon = solution.problem.horizon
    interval = horizon / solution.dates
    near, rising = _NEAR * interval, np.diff(times) > 0
    if not rising.all():
        raise InputError(
            f"{place}: its times must rise, and {times[1:][~rising][0]:g} does not. "
            "Sort them, and give each once."
        )
    if len(times) < 2 or times[0] > near or times[-1] < horizon - near:
        raise InputError(
            f"{place}: its times run from {times[0]:g} to {times[-1]:g}. "
            f"They must cover 0 to the horizon, {horizon:g}."
        )
    observed = {}
    for k in range(solution.dates + 1):
        t = solution.walker.time(k)
        gaps = np.abs(times - t)
        if gaps.min() > near and solution.problem.decisions:
            raise InputError(f"{place}: there is no value at t = {t:.6g}, which is a decision date. Add one.")
        # Beside a short period, a given time belongs to the date that is nearest to it.
        is_nearest = abs(solution.timeline.position(times[gaps.argmin()]) - k) <= 0.5 + _NEAR
        if gaps.min() <= interval / 2 and is_nearest:
            observed[k] = int(gaps.argmin())
    return observed
