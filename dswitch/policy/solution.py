"""From a result, or its store, back to the problem and a rule that can be asked at any point."""

import json
import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from dswitch.errors import InputError, SolverWarning
from dswitch.inputs import keys
from dswitch.paths.rule import Rule
from dswitch.paths.walker import Walker
from dswitch.policy.again import execute_in_memory
from dswitch.problem import record
from dswitch.problem.model import Problem
from dswitch.problem.times import model_time
from dswitch.process.dynamics import Dynamics
from dswitch.process.given import GivenDynamics
from dswitch.process.timeline import Timeline
from dswitch.schemes import solved_method
from dswitch.store.failures import damaged
from dswitch.store.reading import check_format, check_source, open_result, with_small_parts_loaded
from dswitch.store.schema import SOFTWARE, elapsed

Result = xr.Dataset | str | os.PathLike[str]


class Solution:
    """A result that has been checked, with the problem that it solved. Every policy tool starts from one.

    `dynamics` is the problem's own, and `space` has the coordinates in which the method worked. `dates`
    counts the intervals between decision dates.
    """

    def __init__(self, result: Result, problem: Problem | None = None) -> None:
        if not isinstance(result, xr.Dataset):
            result = open_result(result)
        if result.attrs.get("software") != SOFTWARE:
            raise InputError(
                "result: this is no dswitch result, or it has lost its attributes. Give what solve returned."
            )
        check_format(result.attrs, "result")
        if result.attrs["status"] != "complete":
            raise InputError("result: its run is unfinished. Repeat the solve to resume it.")
        check_source(result)
        result = with_small_parts_loaded(result)
        self.result, self.method = result, json.loads(result.attrs["method"])
        try:
            self.problem = record.from_json(result.attrs["problem"], problem)
        except TypeError as error:
            raise damaged("The result", [f"its problem has a garbled key ({error})"]) from error
        self.has_own_problem = problem is not None
        self.has_given_paths = "held_out" in self.method
        self.dynamics = (GivenDynamics if self.has_given_paths else Dynamics)(self.problem)
        self.solved = solved_method(result, self.method, self.dynamics)
        self.space = self.solved.space
        self.dates = self.problem.decisions or self.method["steps"]
        self.timeline = Timeline.stored(self.method, self.problem.horizon, self.dates)
        self.walker = Walker(
            self.dynamics, self.timeline, self.method["steps"] // self.dates, self.method.get("levels")
        )
        if not self.solved.is_whole():
            raise InputError(
                "result: parts of it have been selected, dropped or reordered. Give the whole result."
            )

    def seed(self, seed: int | None) -> int:
        return int(self.result.attrs["seed"]) if seed is None else keys.whole(seed, "seed", 0)

    def rule(self, dates: list[int] | None = None, client: Any = None, progress: bool = True) -> Rule:
        """A rule for these decision dates, or all. If the result lacks some, `client` solves it again."""
        wanted = set(range(self.dates) if dates is None else dates) - {self.dates}
        has_them = self.solved.has_every_date or wanted <= set(self.saved_dates)
        solution = self if has_them else self._with_every_date(client, progress)
        return solution.solved.rule(solution.walker)

    @property
    def saved_dates(self) -> list[int]:
        """The decision dates that the result holds."""
        counts = self.timeline.position(self.result["time"].values)
        return np.rint(counts[np.abs(counts - np.rint(counts)) < 1e-6]).astype(int).tolist()

    def time(self, when: object) -> float:
        """Model time within the problem's span, from a number or, if the problem has a `start`, a date."""
        t, horizon = model_time(self.problem, when), self.problem.horizon
        if not -1e-9 <= t / horizon <= 1 + 1e-9:
            raise InputError(f"time is {t:g}, outside the problem's span. Give one from 0 to {horizon:g}.")
        return min(max(t, 0.0), horizon)

    def require_model(self, tool: str, fix: str) -> None:
        """Refuse what needs fresh paths, if the result was trained on the user's own."""
        if self.has_given_paths:
            raise InputError(
                f"{tool}: this result was trained on given paths, so it has no model for fresh ones. {fix}"
            )

    def date(self, when: object) -> int:
        """The nearest decision date."""
        return round(float(self.timeline.position(self.time(when))))

    def time_coords(self, ks: Iterable[int], dim: str = "time") -> dict[str, Any]:
        times = np.array([self.timeline.time(int(k)) for k in ks])
        coords: dict[str, Any] = {"time": (dim, times)}
        if "date" in self.result.coords:
            coords["date"] = (dim, self.result["date"].values[0] + elapsed(times))
        return coords

    def states(self, given: Mapping[str, Any] | None, key: str) -> list[np.ndarray]:
        """Each state's values, checked against its limits. One that is not given is at its initial value."""
        given, found = keys.table(given, key, self.problem.state_names, "state"), []
        for a, state in enumerate(self.problem.states):
            try:
                x = np.asarray(given.get(state.name, state.initial), dtype=float)
            except (TypeError, ValueError):
                raise InputError(
                    f"{key}.{state.name}: expected numbers, and found {given[state.name]!r}."
                ) from None
            good = state.allows(x, self.dynamics.log[a])
            if not good.all():
                raise InputError(
                    f"{key}.{state.name} has the value {x[~good][0]:g}. "
                    f"It must be {state.allowed(self.dynamics.log[a])}."
                )
            found.append(x)
        return found

    def states_and_level(self, given: Mapping[str, Any] | None, key: str) -> dict[str, np.ndarray]:
        """As `states`, by name, and then the level of any stock."""
        names, stock = self.problem.state_names, self.problem.stock
        if stock is None:
            return dict(zip(names, self.states(given, key), strict=True))
        given = dict(keys.table(given, key, [*names, stock.name], "state"))
        source = given.pop(stock.name, stock.initial)
        try:
            level = np.asarray_chkfinite(source, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{key}.{stock.name}: expected finite numbers, and found {source!r}.") from None
        return dict(zip(names, self.states(given, key), strict=True)) | {stock.name: level}

    def _with_every_date(self, client: Any, progress: bool) -> "Solution":
        """Solve the same lattice again in memory, and keep every decision date."""
        held = f"The result holds {self.result.sizes['time']} of its {self.dates + 1} decision dates"
        advice = f"Solve with method.save = {self.dates + 1} to keep them all"
        warnings.warn(
            f"{held}, so its lattice is solved again for the others. {advice}.", SolverWarning, stacklevel=4
        )
        try:
            plan = self.solved.plan_with_every_date(self.walker)
            return Solution(execute_in_memory(plan, client, progress), self.problem)
        except InputError as error:
            raise InputError(
                f"{held}, and the others cannot be computed here. {advice}. The cause: {error}"
            ) from error
