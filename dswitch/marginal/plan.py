"""The tuned marginal scheme from end to end: fit a tree, value its policy, and refine if that is
asked for."""

from dataclasses import replace

import numpy as np

from dswitch.marginal.estimate import Estimate, estimate
from dswitch.marginal.induction import Fitter
from dswitch.marginal.reuse import open_tree
from dswitch.marginal.rule import TreeRule
from dswitch.marginal.runner import fill_dates
from dswitch.marginal.sizing import TunedSizing, refuse_control
from dswitch.marginal.tree import Tree
from dswitch.methods import Marginal
from dswitch.process.dynamics import Dynamics
from dswitch.runtime.capacity import Capacity, Footprint
from dswitch.runtime.run import Run, Stage
from dswitch.runtime.stretches import run_in_stretches
from dswitch.store.schema import Json, Outcome

_REFINEMENTS = 3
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

    def summary(self) -> Json:
        return self._first.resolved()

    def solve(self, run: Run) -> Outcome:
        sizing, tolerance = self._first, self.method.tolerance
        found, advice = self._estimate(sizing, run), "Raise method.paths or method.steps."
        for _ in range(_REFINEMENTS):
            if tolerance is None or found.relative(found.error) <= tolerance:
                break
            if (finer := self._finer(sizing, found, tolerance)) is None:
                break
            if not finer.footprint(run.capacity.resources).fits(run.capacity):
                advice = "A finer tree does not fit in memory or on disk."
                break
            sizing, found = finer, self._estimate(finer, run)
        self._fill(sizing, run)  # an earlier try, with more memory, may have gone on to a finer tree
        warning = ""
        if tolerance is not None and not found.relative(found.error) <= tolerance:
            warning = (
                f"The tolerance of {tolerance:g} was not met: the relative error is estimated at "
                f"{found.relative(found.error):.1e} ({found.relative(found.time_error):.1e} of it from the "
                f"time step) on {sizing}. {advice}"
            )
        return sizing.outcome(found.value, found.error, warning)

    def _finer(self, sizing: TunedSizing, found: Estimate, tolerance: float) -> TunedSizing | None:
        """Four times the paths, or twice the steps, for whichever part of the error is too large."""
        method = self.method
        has_fixed_steps = method.steps or (method.tree and not self.dynamics.problem.decisions)
        more_steps = not has_fixed_steps and found.relative(found.time_error) > tolerance / 2
        more_paths = not method.paths and found.relative(found.fit_error) > tolerance / 2
        if not (more_steps or more_paths):
            return None
        steps = 2 * sizing.steps if more_steps else sizing.steps
        options = replace(method, steps=steps, paths=4 * sizing.paths if more_paths else sizing.paths)
        timeline = sizing.timeline.halved(1) if more_steps else sizing.timeline
        return TunedSizing(self.dynamics, options, self._source, timeline)

    def _estimate(self, sizing: TunedSizing, run: Run) -> Estimate:
        name = f"the value of {sizing}"
        if run.noted(name) is None:
            run.bar.expect(_FIT_WORK + 1)
            tree = self._fill(sizing, run)
            rule = TreeRule(sizing.samples.walker, self.dynamics, sizing.features, tree.arrays)

            def work(_: range) -> None:
                found = estimate(rule, self.method.seed, sizing.paths, run.executor)
                run.note(name, [row.tolist() for row in found])

            run_in_stretches(run, Stage(f"fresh paths on {sizing}", "fresh paths", range(1)), lambda: 1, work)
        return Estimate(*run.noted(name) or np.empty((3, 0)))

    def _fill(self, sizing: TunedSizing, run: Run) -> Tree:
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
            work=lambda dates: fill_dates(
                fitter, sizing.tree(run.workspace), sizing.shards, dates, run.executor
            ),
        )
        return sizing.tree(run.workspace)
