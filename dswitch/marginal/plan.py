"""The tuned marginal scheme from end to end: fit a tree, value its policy, and refine if that is
asked for."""

from dataclasses import replace
from functools import partial

import numpy as np

from dswitch.control.level_choice import choose_levels
from dswitch.marginal.estimate import Estimate, estimate
from dswitch.marginal.forecast import forecast
from dswitch.marginal.induction import Fitter
from dswitch.marginal.reuse import open_tree
from dswitch.marginal.rule import TreeRule
from dswitch.marginal.runner import fill_dates
from dswitch.marginal.sizing import TunedSizing, refuse_control
from dswitch.marginal.tree import Tree
from dswitch.methods import Marginal
from dswitch.paths.stock_outcome import with_stock
from dswitch.process.dynamics import Dynamics
from dswitch.runtime.capacity import Capacity, Footprint
from dswitch.runtime.forecast import Forecast
from dswitch.runtime.run import Run, Stage
from dswitch.runtime.stretches import run_in_stretches
from dswitch.store.schema import Json, Outcome

_REFINEMENTS = 3
USUAL_ERROR = 2e-3  # of a tree with no tolerance, which a stock's grid should not add much to
SMALL_TREE_PATHS = 1024
_FIT_WORK = 3.0  # beside the 1 of valuing the fitted policy on fresh paths


class TreePlan:
    def __init__(self, dynamics: Dynamics, method: Marginal) -> None:
        self.dynamics, self.method = dynamics, method
        refuse_control(dynamics)
        fixed = () if dynamics.problem.decisions else ("steps",)
        self._source = None if method.tree is None else open_tree(dynamics, method, fixed)
        self._first = TunedSizing(dynamics, method, self._source)
        self.sample, self.needs_disk = self._first.sample, self._first.needs_disk

    def check(self, capacity: Capacity) -> Footprint:
        return self._first.check(capacity)

    def forecast(self, capacity: Capacity) -> Forecast:
        return forecast(self._first, capacity.resources)

    def summary(self) -> Json:
        return self._first.resolved()

    def solve(self, run: Run) -> Outcome:
        sizing, tolerance = self._first, self.method.tolerance
        grid = choose_levels(
            self.dynamics.problem,
            self.method.levels,
            tolerance or USUAL_ERROR,
            partial(self._small_tree_values, run),
        )
        if grid.levels is not None:
            sizing = TunedSizing(self.dynamics, replace(self.method, levels=grid.levels), self._source)
            sizing.check(run.capacity)
        found, advice = self._estimate(sizing, run, grid.error), "Raise method.paths or method.steps."
        for _ in range(_REFINEMENTS):
            if tolerance is None or found.relative(found.error) <= tolerance:
                break
            if (finer := self._finer(sizing, found, tolerance)) is None:
                break
            if not finer.footprint(run.capacity.resources).fits(run.capacity):
                advice = "A finer tree does not fit in memory or on disk."
                break
            sizing, found = finer, self._estimate(finer, run, grid.error)
        fill_tree(sizing, run)  # an earlier try, with more memory, may have gone on to a finer tree
        warning = ""
        if tolerance is not None and not found.relative(found.error) <= tolerance:
            warning = (
                f"The tolerance of {tolerance:g} was not met: the relative error is estimated at "
                f"{found.relative(found.error):.1e} ({found.relative(found.time_error):.1e} of it from the "
                f"time step) on {sizing}. {advice}"
            )
        return with_stock(
            sizing.outcome(found.value, found.error, warning), sizing.samples.walker, grid.error
        )

    def _small_tree_values(self, run: Run, levels: int) -> np.ndarray:
        """Trees with the same paths differ only by their grids of levels."""
        small = replace(self.method, levels=levels, paths=SMALL_TREE_PATHS, nodes=None, tree=None)
        return fitted_values(TunedSizing(self.dynamics, small, None), run)

    def _finer(self, sizing: TunedSizing, found: Estimate, tolerance: float) -> TunedSizing | None:
        """Four times the paths, or twice the steps, for whichever part of the error is too large."""
        method = self.method
        has_fixed_steps = method.steps or (method.tree and not self.dynamics.problem.decisions)
        more_steps = not has_fixed_steps and found.relative(found.time_error) > tolerance / 2
        more_paths = not method.paths and found.relative(found.fit_error) > tolerance / 2
        if not (more_steps or more_paths):
            return None
        steps = 2 * sizing.steps if more_steps else sizing.steps
        options = replace(sizing.method, steps=steps, paths=4 * sizing.paths if more_paths else sizing.paths)
        timeline = sizing.timeline.halved(1) if more_steps else sizing.timeline
        return TunedSizing(self.dynamics, options, self._source, timeline)

    def _estimate(self, sizing: TunedSizing, run: Run, level_error: float) -> Estimate:
        name = f"the value of {sizing}"
        if run.noted(name) is None:
            run.bar.expect(_FIT_WORK + 1)
            rule = fitted_rule(sizing, run)

            def work(_: range) -> None:
                found = estimate(rule, self.method.seed, sizing.paths, run.executor)
                run.note(name, [row.tolist() for row in found[:3]])

            run_in_stretches(run, Stage(f"fresh paths on {sizing}", "fresh paths", range(1)), lambda: 1, work)
        value, fit_error, time_error = run.noted(name) or []
        return Estimate(value, fit_error, time_error, level_error)


def fill_tree(sizing: TunedSizing, run: Run) -> Tree:
    """Make the workspace hold this tree, if it does not yet."""
    stage = Stage(
        str(sizing),
        str(sizing),
        range(sizing.dates, -1, -1),
        tuple(f.name for f in sizing.fields),
        _FIT_WORK,
    )
    if run.dates_done(stage) < len(stage.dates):
        sizing.samples.prepare(run)
    fitter = Fitter(sizing.trainer, sizing.control)
    run_in_stretches(
        run,
        stage,
        length=lambda: sizing.stretch(run.executor.resources),
        work=lambda dates: fill_dates(fitter, sizing.tree(run.workspace), sizing.shards, dates, run.executor),
    )
    return sizing.tree(run.workspace)


def fitted_rule(sizing: TunedSizing, run: Run) -> TreeRule:
    return TreeRule(sizing.samples.walker, sizing.dynamics, sizing.features, fill_tree(sizing, run).arrays)


def fitted_values(sizing: TunedSizing, run: Run) -> np.ndarray:
    """The fit's own initial values."""
    name = f"the fit of {sizing}"
    if run.noted(name) is None:
        rule, control = fitted_rule(sizing, run), sizing.control
        decision = rule.at(0, rule.points(rule.walker.start(1)))
        value = control.act(control.start(control.feasible_starts, 1), decision).value
        run.note(name, [np.ravel(np.array(value)).tolist()])
    return (run.noted(name) or [])[0]
