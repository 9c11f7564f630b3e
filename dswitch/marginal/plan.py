"""The marginal method from end to end, in either scheme."""

from dataclasses import replace
from typing import Any

import numpy as np

from dswitch.errors import InputError
from dswitch.marginal.estimate import Estimate, estimate
from dswitch.marginal.induction import induct
from dswitch.marginal.paper import PlainTree
from dswitch.marginal.reuse import open_tree
from dswitch.marginal.sizing import Sizing
from dswitch.marginal.tree import Tree, TreeRule
from dswitch.methods import Marginal
from dswitch.problem import record
from dswitch.process.dynamics import Dynamics
from dswitch.runtime.run import Needs, Room, Run
from dswitch.store.schema import Outcome

_REFINEMENTS = 3
_ADVICE = "Lower method.nodes, method.paths or method.steps."


class TreePlan:
    def __init__(self, dynamics: Dynamics, method: Marginal) -> None:
        self.dynamics, self.method = dynamics, method
        _refuse_control(dynamics)
        self._source = None if method.tree is None else open_tree(dynamics, method)
        self._first = Sizing(dynamics, method, self._source)
        self.sample = np.hstack(list(self._first.pilot.values()))
        self.needs_disk = self._first.work_bytes > 2**25

    def check(self, room: Room) -> Needs:
        needs = self._first.needs(room.resources)
        if error := needs.shortfall(room, _describe(self._first), _ADVICE):
            raise error
        return needs

    def summary(self) -> dict[str, Any]:
        return self._first.resolved()

    def solve(self, run: Run) -> Outcome:
        sizing, warning = self._first, ""
        if self.dynamics.euler:
            value = np.array(self._plain(run))
            error = np.full(len(value), np.nan)
        else:
            sizing, found, warning = self._refine(run)
            self._fill(sizing, run)  # an earlier try, with more memory, may have gone on to a finer tree
            value, error = found.value, found.fit_error + found.time_error
        times = np.array([sizing.samples.walker.time(k) for k in range(sizing.dates + 1)])
        method = sizing.resolved() | {"law": record.law_of(self.dynamics.problem)}
        return Outcome(value, error, times, sizing.fields, {}, method, warning)

    def _tree(self, sizing: Sizing, run: Run) -> Tree:
        return Tree(self.dynamics, {field.name: run.workspace.array(field) for field in sizing.fields})

    def _plain(self, run: Run) -> list[float]:
        sizing, source = self._first, self._source and self._source.tree
        if not source:
            sizing.samples.prepare(run, "grids")
        length = sizing.stretch(run.executor.resources)
        return PlainTree(
            sizing.trainer, sizing.modes, self._tree(sizing, run), sizing.paths, length, source
        ).solve(run)

    def _fill(self, sizing: Sizing, run: Run) -> Tree:
        """Make the arrays hold this tree, if they do not yet."""
        stage = _describe(sizing)
        if run.position(stage) is None:
            run.forget(lambda other: not (other.startswith(stage) or other.endswith(", estimate")))
            for field in sizing.fields:
                run.workspace.drop(field.name)
        sizing.samples.prepare(run, stage)
        tree, length = self._tree(sizing, run), sizing.stretch(run.executor.resources)
        induct(sizing.trainer, sizing.modes, tree, sizing.shards, length, run, stage)
        return tree

    def _tuned(self, sizing: Sizing, run: Run) -> Estimate:
        stage = f"{_describe(sizing)}, estimate"
        if run.position(stage) is None:
            tree = self._fill(sizing, run)
            rule = TreeRule(sizing.samples.walker, self.dynamics, sizing.features, tree.arrays)
            run.checkpoint(
                stage, [part.tolist() for part in estimate(rule, self.method.seed, sizing.paths, run)]
            )
        return Estimate(*map(np.array, run.position(stage)))

    def _refine(self, run: Run) -> tuple[Sizing, Estimate, str]:
        """Take four times the paths, or twice the steps, for whichever part of the error is too large."""
        method, sizing, advice = self.method, self._first, "Raise method.paths or method.steps."
        for refinements in range(_REFINEMENTS + 1):
            found = self._tuned(sizing, run)
            scale = np.abs(found.value).max() or 1
            relative = (found.fit_error + found.time_error).max() / scale
            if method.tolerance is None or relative <= method.tolerance:
                return sizing, found, ""
            timed = not (method.steps or (method.tree and not self.dynamics.problem.decisions))
            more_steps = timed and found.time_error.max() > scale * method.tolerance / 2
            more_paths = not method.paths and found.fit_error.max() > scale * method.tolerance / 2
            if refinements == _REFINEMENTS or not (more_steps or more_paths):
                break
            options = replace(
                method,
                steps=sizing.steps * (2 if more_steps else 1),
                paths=sizing.paths * (4 if more_paths else 1),
            )
            finer = Sizing(self.dynamics, options, self._source, sizing.timeline.halved(int(more_steps)))
            if finer.needs(run.room.resources).shortfall(run.room, "", ""):
                advice = "A finer tree does not fit in memory or on disk."
                break
            sizing = finer
        return (
            sizing,
            found,
            (
                f"The tolerance of {method.tolerance:g} was not met: "
                f"the relative error is estimated at {relative:.1e} "
                f"({found.time_error.max() / scale:.1e} of it from the time step) "
                f"on {_describe(sizing)}. {advice}"
            ),
        )


def _describe(sizing: Sizing) -> str:
    return f"a tree of {sizing.nodes} nodes, {sizing.paths} paths and {sizing.steps} steps"


def _refuse_control(dynamics: Dynamics) -> None:
    first, *others = (motion.regime for motion in dynamics.motions)
    for other in others[:1]:
        pairs = zip((*first.drift, *first.volatility), (*other.drift, *other.volatility), strict=True)
        key = max(next((a.key, b.key) for a, b in pairs if a != b), key=lambda key: key.startswith("regime"))
        raise InputError(
            f"{key}: the regime drives the state, "
            "so there is no one law for the marginal method to quantize. "
            'Use the Markovian method (--method markovian, or name = "markovian" in [method]).'
        )
