"""The user's own paths, checked against a problem, and read in parts in its stepping coordinates."""

import math
import os
import sys
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from dswitch.errors import InputError
from dswitch.inputs.table import Options
from dswitch.paths.given.opening import by_state, open_paths, open_store
from dswitch.problem.times import model_time
from dswitch.process.dynamics import Dynamics
from dswitch.process.timeline import Timeline
from dswitch.runtime.visibility import SHARED_STORAGE
from dswitch.store.location import Location

NEAR = 1e-3  # a given time counts as a date when it is within this share of the interval between dates


@dataclass(frozen=True)
class PathSet:
    """A run of paths, of the states `axes`. Their values are checked as they are read."""

    dynamics: Dynamics
    place: str  # for messages
    axes: list[int]
    times: np.ndarray  # rising
    paths: range  # their positions among all that were given
    data: xr.Dataset | None  # these paths alone; None if they are to be read from `store`
    store: Location | None

    @classmethod
    def open(cls, source: object, dynamics: Dynamics, needed: list[str], options: Options) -> "PathSet":
        """`source` must have the states `needed`, and may have others."""
        problem, names = dynamics.problem, dynamics.problem.state_names
        place = str(source) if isinstance(source, str | os.PathLike) else "paths"
        data, store = open_paths(source, names, needed, problem.start, options)
        if missing := [name for name in needed if name not in data]:
            raise InputError(
                f"{place}: the state {missing[0]} is missing. Give a variable of that name, by time and path."
            )
        axes = [a for a, name in enumerate(names) if name in data]
        data = data[[names[a] for a in axes]]
        if not axes or "time" not in data.coords or set(data.dims) not in ({"time"}, {"time", "path"}):
            raise InputError(
                f"{place}: expected states with a time coordinate, and the dimensions time and, "
                f"for several, path. Found the dimensions {', '.join(map(str, data.dims)) or 'none'}."
            )
        if not all(data.sizes.values()):
            raise InputError(f"{place}: it holds no data. Add the paths.")
        times = np.array([model_time(problem, when) for when in data["time"].values])
        if not (rising := np.diff(times) > 0).all():
            raise InputError(
                f"{place}: its times must rise, and {times[1:][~rising][0]:g} does not. "
                "Sort them, and give each once."
            )
        return cls(dynamics, place, axes, times, range(data.sizes.get("path", 1)), data, store)

    @property
    def labels(self) -> np.ndarray:
        data = self._opened()
        return np.asarray(data["path"].values if "path" in data.coords else self.paths)

    def part(self, paths: range) -> "PathSet":
        """Some of all the paths, to send to a worker. A store's values stay where they are."""
        if self.store is not None:
            return replace(self, paths=paths, data=None)
        data = _selected(self._opened(), paths)
        is_held_by_cluster = "distributed" in sys.modules and sys.modules["distributed"].futures_of(data)
        is_lazy = any(own.chunks is not None for own in data.data_vars.values())
        return replace(self, paths=paths, data=data if is_lazy and not is_held_by_cluster else data.compute())

    def opened(self) -> "PathSet":
        """The same, ready to be read many times in this process."""
        return replace(self, data=self._opened())

    def read(self, times: slice) -> np.ndarray:
        """The values (time, axis, path) at some of the times."""
        data, states = self._opened().isel(time=times), self.dynamics.problem.states
        when = self.times[times]
        y = np.empty((len(when), len(self.axes), len(self.paths)))
        for row, a in enumerate(self.axes):
            name = states[a].name
            if data[name].dtype.kind not in "iufb":
                raise InputError(f"{self.place}: {name} holds {data[name].dtype.name}. Give numbers.")
            own = data[name].variable.compute(scheduler="synchronous")
            y[:, row] = own.set_dims({"time": len(when), "path": len(self.paths)}).values
            self._check(a, y[:, row], when)
            if self.dynamics.log[a]:
                np.log(y[:, row], out=y[:, row])
        return y

    def on_dates(self, timeline: Timeline) -> dict[int, int]:
        """For each date on which the paths have a value, the index of its time."""
        times, horizon = self.times, timeline.horizon
        interval = horizon / timeline.steps
        if len(times) < 2 or times[0] > NEAR * interval or times[-1] < horizon - NEAR * interval:
            raise InputError(
                f"{self.place}: its times run from {times[0]:g} to {times[-1]:g}. "
                f"They must cover 0 to the horizon, {horizon:g}."
            )
        observed = {}
        for k in range(timeline.steps + 1):
            t = timeline.time(k)
            after = min(max(int(np.searchsorted(times, t)), 1), len(times) - 1)
            i = after - 1 if t - times[after - 1] <= times[after] - t else after
            if abs(times[i] - t) > NEAR * interval and self.dynamics.problem.decisions:
                raise InputError(
                    f"{self.place}: there is no value at t = {t:.6g}, which is a decision date. "
                    f"The nearest is at {times[i]:.6g}. Add one."
                )
            # Beside a short period, a given time belongs to the date that is nearest to it.
            if abs(times[i] - t) <= interval / 2 and abs(timeline.position(times[i]) - k) <= 0.5 + NEAR:
                observed[k] = i
        return observed

    def _opened(self) -> xr.Dataset:
        if self.data is not None:
            # Zarr reads a store that is not there as chunks that were never written.
            origins = {own.encoding.get("source") for own in self.data.values() if own.chunks is not None}
            for origin in filter(None, origins):
                _require_visible(Location(origin))
            return self.data
        assert self.store is not None
        _require_visible(self.store)
        names = self.dynamics.problem.state_names
        data = by_state(open_store(self.store), names, [names[a] for a in self.axes], self.place)
        return _selected(data, self.paths)

    def _check(self, a: int, x: np.ndarray, times: np.ndarray) -> None:
        state = self.dynamics.problem.states[a]
        good = state.allows(x, self.dynamics.log[a])
        if good.all():
            return
        i, p = np.argwhere(~good)[0]
        where = f"on path {self.labels[p]} at t = {times[i]:.6g}"
        if math.isnan(x[i, p]):
            raise InputError(
                f"{self.place}: {state.name} has the value nan {where}. It must be finite: fill the gap, "
                "or drop that path."
            )
        raise InputError(
            f"{self.place}: {state.name} has the value {x[i, p]:g} {where}. "
            f"It must be {state.allowed(self.dynamics.log[a])}."
        )


def _selected(data: xr.Dataset, paths: range) -> xr.Dataset:
    return data.isel(path=slice(paths.start, paths.stop), missing_dims="ignore")


def _require_visible(store: Location) -> None:
    if not store.exists():
        raise InputError(f"{store}: a worker cannot read these paths. Put them {SHARED_STORAGE}.")
