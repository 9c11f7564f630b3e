"""The tuned marginal scheme from end to end: fit a tree, value its policy, and refine if that is
asked for."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from dswitch.control.level_choice import choose_levels
from dswitch.marginal.averaging import inner_growth
from dswitch.marginal.estimate import Effort, Estimate, estimate, usual_effort
from dswitch.marginal.forecast import forecast
from dswitch.marginal.induction import Fitter
from dswitch.marginal.refinement import Round, next_round, share_needed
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

_FINER_TREES, _ROUNDS = 3, 7  # at most; the other rounds only estimate the error again
_LEAST_JUMPS = 3  # of each kind, on all the fresh paths together
USUAL_ERROR = 2e-3  # of a tree with no tolerance, which a stock's grid should not add much to
SMALL_TREE_PATHS = 1024
FIT_WORK = 3.0  # beside the 1 of valuing the fitted policy on fresh paths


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
        last, finer_trees, advice = Round(), 0, "Raise method.paths or method.steps."
        found = self._estimate(sizing, run, grid.error, last)
        for _ in range(_ROUNDS):
            if tolerance is None or found.relative(found.error) <= tolerance:
                break
            allowed = self._may_refine() if finer_trees < _FINER_TREES else (False, False)
            if (more := next_round(last, found, tolerance, *allowed)) is None:
                break
            if more.more_paths or more.more_steps:
                finer = self._finer(sizing, more.more_paths, more.more_steps)
                if not finer.footprint(run.capacity.resources).fits(run.capacity):
                    advice = "A finer tree does not fit in memory or on disk."
                    break
                sizing, finer_trees = finer, finer_trees + 1
            last, found = more, self._estimate(sizing, run, grid.error, more)
        fill_tree(sizing, run)  # an earlier try, with more memory, may have gone on to a finer tree
        warning = ""
        if tolerance is not None and not found.relative(found.error) <= tolerance:
            warning = (
                f"The tolerance of {tolerance:g} was not met: the relative error is estimated at "
                f"{found.relative(found.error):.1e} ({found.relative(found.time_error):.1e} of it from the "
                f"time step) on {sizing}. {advice}"
            )
        warning = " ".join([warning, *_rare_jumps(sizing, _effort(sizing, last).paths)]).strip()
        outcome = sizing.outcome(found.value, found.error, warning)
        if tolerance is not None:  # so that `bounds` can match it
            effort = _effort(sizing, last)
            paths = math.ceil(effort.paths * share_needed(found, tolerance))
            outcome.method["fresh"] = {"paths": paths, "inner": effort.inner}
        return with_stock(outcome, sizing.samples.walker, grid.error)

    def _small_tree_values(self, run: Run, levels: int) -> np.ndarray:
        """Trees with the same paths differ only by their grids of levels."""
        small = replace(self.method, levels=levels, paths=SMALL_TREE_PATHS, nodes=None, tree=None)
        return fitted_values(TunedSizing(self.dynamics, small, None), run)

    def _may_refine(self) -> tuple[bool, bool]:
        """Whether the paths, and the steps, are left to the solver."""
        method = self.method
        return not method.paths, not (method.steps or (method.tree and not self.dynamics.problem.decisions))

    def _finer(self, sizing: TunedSizing, more_paths: bool, more_steps: bool) -> TunedSizing:
        steps = 2 * sizing.steps if more_steps else sizing.steps
        options = replace(sizing.method, steps=steps, paths=4 * sizing.paths if more_paths else sizing.paths)
        timeline = sizing.timeline.halved(1) if more_steps else sizing.timeline
        return TunedSizing(self.dynamics, options, self._source, timeline)

    def _estimate(self, sizing: TunedSizing, run: Run, level_error: float, round_: Round) -> Estimate:
        effort = _effort(sizing, round_)
        label = f"{effort.paths} fresh paths with {effort.inner} inner samples on {sizing}"
        name = f"the value of {label}"
        if run.noted(name) is None:
            run.bar.expect(FIT_WORK + 1)
            rule = fitted_rule(sizing, run)

            def work(_: range) -> None:
                found = estimate(rule, self.method.seed, effort, run.executor)
                run.note(name, [row.tolist() for row in found[:4]])

            run_in_stretches(run, Stage(label, "fresh paths", range(1)), lambda: 1, work)
        value, noise, gap, time_error = run.noted(name) or []
        return Estimate(value, noise, gap, time_error, level_error)


def fill_tree(sizing: TunedSizing, run: Run) -> Tree:
    """Make the workspace hold this tree, if it does not yet."""
    stage = Stage(
        str(sizing),
        str(sizing),
        range(sizing.dates, -1, -1),
        tuple(f.name for f in sizing.fields),
        FIT_WORK,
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


def _rare_jumps(sizing: TunedSizing, fresh_paths: int) -> Iterator[str]:
    """Beyond a jump the fit may be far off, and only fresh paths that make the jump can show that."""
    jumps, horizon = sizing.dynamics.jumps, sizing.dynamics.problem.horizon
    for jump in jumps.each:
        count = fresh_paths * horizon * float(np.mean(jumps.rate(jump, 0.0, horizon, sizing.sample)))
        if 0 < count < _LEAST_JUMPS:
            yield (
                f"jump.{jump.name} is so rare that the {fresh_paths} fresh paths have about {count:.1g} of "
                "it in all. If it is large, the value and its bounds may be wrong by far more than their "
                "stated errors. Raise method.paths, or use the Markovian method."
            )


def _effort(sizing: TunedSizing, round_: Round) -> Effort:
    usual = usual_effort(sizing.paths, inner_growth(sizing.samples.averaging))
    return Effort(round_.fresh * usual.paths, round_.inner * usual.inner)
