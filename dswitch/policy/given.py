"""The user's own paths, from an xarray or a CSV file."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dswitch.errors import InputError
from dswitch.inputs.csv import read_table
from dswitch.policy.solution import Solution


class Given(NamedTuple):
    """The states `axes` of each path, in the stepping coordinates. The model moves the others."""

    times: np.ndarray
    axes: list[int]
    y: np.ndarray  # (time, axis, path)
    labels: np.ndarray
    observed: dict[int, int]  # for each date on which a switch may be made, the index of its time

    def part(self, first: int, size: int) -> "Given":
        return self._replace(y=self.y[..., first : first + size])

    def at(self, t: float) -> np.ndarray:
        i = min(max(int(np.searchsorted(self.times, t)), 1), len(self.times) - 1)
        share = min(max((t - self.times[i - 1]) / (self.times[i] - self.times[i - 1]), 0), 1)
        return self.y[i - 1] * (1 - share) + self.y[i] * share


def read_paths(source: Any, solution: Solution) -> Given:
    problem, dynamics = solution.problem, solution.dynamics
    names, first = problem.state_names, dynamics.motions[0]
    driven = np.any(
        [
            [
                (m.regime.drift[a], m.regime.volatility[a])
                != (first.regime.drift[a], first.regime.volatility[a])
                for a in range(len(names))
            ]
            for m in dynamics.motions
        ],
        axis=0,
    )
    for _ in names:
        driven |= np.any([(motion.depends & driven).any(axis=1) for motion in dynamics.motions], axis=0)
    for a in np.flatnonzero(driven & dynamics.noisy).tolist():
        raise InputError(
            f"paths: the regime drives {names[a]}, which has noise, so its path cannot be given. "
            "Use fresh paths."
        )
    needed = [name for name, noisy in zip(names, dynamics.noisy, strict=True) if noisy]
    if isinstance(source, str | os.PathLike):
        place, data = str(source), _read_csv(Path(source), needed, solution)
    elif isinstance(source, xr.DataArray) and "state" in source.dims:
        place, data = "paths", source.to_dataset("state")
    elif isinstance(source, xr.DataArray):
        place, data = (
            "paths",
            source.to_dataset(name=source.name if source.name in names else (needed or names)[0]),
        )
    elif isinstance(source, xr.Dataset):
        place, data = "paths", source
    else:
        raise InputError(
            f"paths: expected a count, an xarray or a CSV file's path, and found a {type(source).__name__}."
        )
    for a, name in enumerate(names):
        if name in data and driven[a]:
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


def _observed(times: np.ndarray, solution: Solution, place: str) -> dict[int, int]:
    horizon, near = solution.problem.horizon, 1e-3 * solution.walker.time(1)
    if not (np.diff(times) > 0).all():
        raise InputError(
            f"{place}: its times must rise, and {times[1:][~(np.diff(times) > 0)][0]:g} does not. "
            "Sort them, and give each once."
        )
    if len(times) < 2 or times[0] > near or times[-1] < horizon - near:
        raise InputError(
            f"{place}: its times run from {times[0]:g} to {times[-1]:g}. "
            f"They must cover 0 to the horizon, {horizon:g}."
        )
    observed = {}
    for k in range(solution.dates + 1):
        gaps = np.abs(times - (t := solution.walker.time(k)))
        if gaps.min() > near and solution.problem.decisions:
            raise InputError(f"{place}: there is no value at t = {t:.6g}, which is a decision date. Add one.")
        if gaps.min() <= solution.walker.time(1) / 2:
            observed[k] = int(gaps.argmin())
    return observed


def _read_csv(path: Path, needed: list[str], solution: Solution) -> xr.Dataset:
    """One row for each path and time."""
    table = read_table(path, ["time", *needed])
    labels = table.text("path") if "path" in table else ["1"] * len(table)
    times, rows = table.times("time", solution.problem.start, labels), dict[str, list[int]]()
    for i, label in enumerate(labels):
        rows.setdefault(label, []).append(i)
    order = [np.array(own)[np.argsort(times[own], kind="stable")] for own in rows.values()]
    for label, own in zip(rows, order, strict=True):
        for i in own[1:][np.diff(times[own]) == 0]:
            raise InputError(
                f"{table.locate(i)}: this time is repeated. Give each once, "
                "with a column `path` to tell paths apart."
            )
        if not np.array_equal(times[own], times[order[0]]):
            raise InputError(
                f"{table.locate(own[0])}: path {label} has other times than path {labels[0]}. "
                "Give all paths the same times."
            )
    states = {
        name: (("path", "time"), table.numbers(name)[order])
        for name in solution.problem.state_names
        if name in table
    }
    return xr.Dataset(states, {"path": list(rows), "time": times[order[0]]})
