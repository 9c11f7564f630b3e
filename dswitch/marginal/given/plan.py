"""From the user's paths to a result: copy and check them, fit on one half, and value on the other."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from dswitch.control.level_choice import choose_levels
from dswitch.errors import InputError
from dswitch.inputs.table import Options
from dswitch.marginal.given.dates import choose_dates
from dswitch.marginal.given.held_out import HeldOut, value_held_out
from dswitch.marginal.given.samples import Copy, pilot_of
from dswitch.marginal.given.sizing import GivenSizing
from dswitch.marginal.plan import (
    FIT_WORK,
    SMALL_TREE_PATHS,
    USUAL_ERROR,
    fill_tree,
    fitted_rule,
    fitted_values,
)
from dswitch.marginal.sizing import refuse_control
from dswitch.methods import Marginal
from dswitch.paths.given.fingerprints import fingerprint
from dswitch.paths.given.path_set import PathSet
from dswitch.paths.intrinsic import Intrinsic, intrinsic_value
from dswitch.paths.rollout import by_regime
from dswitch.paths.stock_outcome import with_stock
from dswitch.paths.walker import Walker
from dswitch.process.dynamics import Dynamics
from dswitch.process.given import GivenDynamics
from dswitch.runtime.capacity import Capacity, Footprint
from dswitch.runtime.run import Run, Stage
from dswitch.runtime.stretches import run_in_stretches
from dswitch.store.schema import GIVEN_PATHS, Field, Json, Outcome
from dswitch.store.workspace import Array

_LEAST_PATHS = 8
_OTHER_STAGES = 4  # beside the fit: two copies, the valuation, and keeping some paths
_FEW_HELD_OUT = 100  # with fewer, a rare payoff may be missing from them all
_COVERAGE = 0.995  # of the sampling part of the error
_SAME_START = 1e-5  # relative, which allows for single precision
_KEPT_PATHS, _KEPT_VALUES = 1000, 2**20  # the most that a result keeps, for `plot`
_INTRINSIC_PATHS = 2**15
_IN_MEMORY_BYTES = 2**28  # paths that the client has anyway are copied in memory up to this size


class GivenTreePlan:
    def __init__(self, dynamics: Dynamics, method: Marginal) -> None:
        refuse_control(dynamics)
        _refuse_options(method)
        self.dynamics = dynamics = GivenDynamics(dynamics.problem)
        source, options = method.paths, Options()
        if isinstance(source, Mapping) and not isinstance(source, xr.Dataset):
            source, options = source["file"], Options(**{k: v for k, v in source.items() if k != "file"})
        self._source = paths = PathSet.open(source, dynamics, dynamics.problem.state_names, options)
        dates, count = choose_dates(paths), len(paths.paths)
        if count < _LEAST_PATHS:
            raise InputError(
                f"{paths.place}: {count} paths are too few to fit a policy on some and value it on others. "
                f"Give at least {_LEAST_PATHS}, or run a solved problem on them with simulate."
            )
        # This is what a store knows its run by.
        self.method = replace(method, paths=f"{count} given, {fingerprint(method.paths)[:12]}")
        self._fitted = Copy("fitted", dates, len(paths.axes), range(count // 2))
        self._held = Copy("held", dates, len(paths.axes), range(count // 2, count))
        self._pilot = pilot_of(paths, dates)
        self._check_start(paths.part(range(_LEAST_PATHS)).read(slice(dates.first, dates.first + 1))[0])
        self._first = self._sizing(method.levels)
        self.sample = self._first.sample
        self.needs_disk = self._first.needs_disk if paths.store else self._first.work_bytes > _IN_MEMORY_BYTES

    def check(self, capacity: Capacity) -> Footprint:
        return self._first.check(capacity)

    def forecast(self, capacity: Capacity) -> None:
        """Its time is mostly that of reading the paths, which is unknown."""

    def summary(self) -> Json:
        return self._first.resolved() | {"held_out": len(self._held.paths)}

    def solve(self, run: Run) -> Outcome:
        run.bar.expect(FIT_WORK + _OTHER_STAGES)
        for copy in (self._fitted, self._held):
            copy.fill(self._source, run)
        grid = choose_levels(
            self.dynamics.problem,
            self.method.levels,
            self.method.tolerance or USUAL_ERROR,
            partial(self._small_tree_values, run),
        )
        sizing = self._sizing(grid.levels)
        sizing.check(run.capacity)
        found, walker = self._value(sizing, run), sizing.samples.walker
        error = _error(found) + grid.error
        outcome = sizing.outcome(found.value, error, " ".join(self._remarks(found, error)))
        outcome = outcome._replace(
            fields=[*outcome.fields, self._keep_some_paths(run)],
            method=outcome.method | {"held_out": len(self._held.paths)},
            by_regime=(("initial_standard_error", by_regime(found.standard_error, walker)),),
        )
        if self.dynamics.problem.stock is None:
            return outcome
        return with_stock(outcome, walker, grid.error, run.executor.call(_intrinsic, walker, self._fitted))

    def _sizing(self, levels: int | None) -> GivenSizing:
        method = replace(self.method, paths=len(self._fitted.paths), levels=levels)
        return GivenSizing(self.dynamics, method, self._fitted, self._pilot)

    def _small_tree_values(self, run: Run, levels: int) -> np.ndarray:
        paths = min(SMALL_TREE_PATHS, len(self._fitted.paths))
        method = replace(self.method, paths=paths, levels=levels, nodes=None)
        return fitted_values(GivenSizing(self.dynamics, method, self._fitted, self._pilot), run)

    def _value(self, sizing: GivenSizing, run: Run) -> HeldOut:
        name = f"the value of {sizing}"
        fill_tree(sizing, run)

        def work(_: range) -> None:
            found = value_held_out(fitted_rule(sizing, run), self._held, run.executor)
            run.note(name, [row.tolist() for row in found])

        run_in_stretches(
            run, Stage(f"held-out paths on {sizing}", "held-out paths", range(1)), lambda: 1, work
        )
        return HeldOut(*run.noted(name) or [])

    def _keep_some_paths(self, run: Run) -> Field:
        shape = (len(self._held.dates.rows), len(self.dynamics.origin))
        paths = min(len(self._held.paths), _KEPT_PATHS, max(_KEPT_VALUES // (shape[0] * shape[1]), 2))
        field = Field(GIVEN_PATHS, ("time", "solver_state", "solver_path"), (*shape, paths), (*shape, paths))
        stage = Stage("some held-out paths", "held-out paths", range(1), (field.name,))
        run_in_stretches(
            run, stage, lambda: 1, lambda _: run.executor.call(_keep, self._held, run.workspace.array(field))
        )
        return field

    def _check_start(self, y: np.ndarray) -> None:
        """Paths that all start in one place must start at the initial state."""
        starts = self.dynamics.to_user(y)
        for state, x in zip(self.dynamics.problem.states, starts, strict=True):
            if np.ptp(x) == 0 and not _is_same(x[0], state.initial):
                raise InputError(
                    f"{self._source.place}: {state.name} starts at {x[0]:.9g}, and "
                    f"state.{state.name}.initial is {state.initial:.9g}. Make them agree."
                )

    def _remarks(self, found: HeldOut, error: np.ndarray) -> Iterator[str]:
        for state, low, high in zip(self.dynamics.problem.states, *found.starts.reshape(2, -1), strict=True):
            if not (_is_same(low, state.initial) and _is_same(high, state.initial)):
                yield (
                    f"The paths of {state.name} start between {low:.6g} and {high:.6g}, so the value is a "
                    f"mean over their starts, and not the value at {state.initial:.6g}. Shift or scale them."
                )
                break
        if (held := len(self._held.paths)) < _FEW_HELD_OUT:
            yield (
                f"The value is from only {held} held-out paths. Its error does not allow for any outcome "
                "that is too rare to be among them."
            )
        relative, tolerance = error.max() / (np.abs(found.value).max() or 1), self.method.tolerance
        if tolerance is not None and not relative <= tolerance:
            yield (
                f"The tolerance of {tolerance:g} was not met: the relative error is estimated at "
                f"{relative:.1e}. Give more paths: four times as many about halve it."
            )


def _error(found: HeldOut) -> np.ndarray:
    """A policy earns less than the value, and a fit's noise makes it expect more. So their gap stands in for
    the dual's."""
    from scipy.special import stdtrit

    sampling = stdtrit(found.freedom, (1 + _COVERAGE) / 2) * found.standard_error
    return np.asarray(sampling + np.abs(found.fitted - found.value) + np.abs(found.skipping_loss))


def _is_same(start: float, initial: float) -> bool:
    return abs(start - initial) <= _SAME_START * abs(initial) + 1e-12


def _refuse_options(method: Marginal) -> None:
    if method.scheme == "paper":
        raise InputError("method.paths: the paper's schemes take no given paths. Remove method.scheme.")
    if method.steps:
        raise InputError("method.steps: with given paths, their times are the steps. Remove it.")
    if method.tree:
        raise InputError("method.tree: given paths train a tree of their own. Remove it.")


def _keep(held: Copy, kept: Array) -> None:
    kept[:] = np.array([held.at(k, slice(kept.shape[2])) for k in range(kept.shape[0])])


def _intrinsic(walker: Walker, paths: Copy) -> Intrinsic:
    """Each of its two rules takes half of some of the paths."""
    each = min(len(paths.paths), _INTRINSIC_PATHS) // 2

    def nodes(walker: Walker) -> tuple[np.ndarray, Iterator[np.ndarray]]:
        return np.full((2, each), 1 / each), (paths.at(k, slice(2 * each)) for k in range(walker.dates + 1))

    return intrinsic_value(walker, nodes)
