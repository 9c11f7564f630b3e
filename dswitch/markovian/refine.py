"""Refinement to a tolerance, and the estimate of the error that is left.

The error has five parts, which are added: a stock's grid of levels, the lattice's range, the time step where
that is not refined with the spacing, any detail of the problem that the lattices were too coarse to see, and
the distance of the finest lattices from their limit.
"""

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dswitch.errors import InputError
from dswitch.markovian.decorrelation import decorrelated
from dswitch.markovian.extrapolation import Convergence, Limit
from dswitch.markovian.layout import Layout
from dswitch.markovian.resolutions import Resolution, Resolutions
from dswitch.markovian.scheme import is_exact_in_time
from dswitch.markovian.solving import initial_values, save_fields, side_by_side
from dswitch.markovian.step import InitialValues
from dswitch.markovian.survey import Detail
from dswitch.markovian.transition import Kind
from dswitch.process.dynamics import Dynamics
from dswitch.runtime.run import Run

BUDGET = 3e10
_WIDENING, _MOST_WIDENINGS = 1.3, 5
_MOST_HALVINGS = 2  # a step that needs more is halved at every resolution instead
_MOST_LATTICES = 40
_WORTH_A_TASK = 5e6  # updates: smaller lattices are solved one after another
_CROWDED = 4  # times the usual points: from here on, the value is found in independent states
_FIELDS_SHARE = 1 / 20  # of the budget, for a lattice that only gives the saved fields
_REMOTE_SHARE = 0.1  # of the value: with more of it beyond the usual range, lattices close in unevenly
_TAIL_ACCURACY = 1e-12  # of a payoff's size: a step's own tails are cut off at about this chance
# Shares of the tolerance that the range, the time step and unseen details may take.
_RANGE_SHARE, _STEP_SHARE, _DETAIL_SHARE = 1 / 8, 1 / 3, 1 / 8
# A resolution's fields are saved if the last error was within this many tolerances, so that it may be the
# last.
_FIRST_HOPE, _LATER_HOPE = 100, 8


class Refined(NamedTuple):
    value: np.ndarray
    error: np.ndarray
    layout: Layout
    obstacle: str  # why refinement stopped short, if it did
    remark: str = ""  # a warning about the saved fields


class _Coarsest(NamedTuple):
    layout: Layout
    values: InitialValues
    range_error: np.ndarray


class _TimeStep(NamedTuple):
    halvings: int | None  # of the first step on every resolution, or None for one more at each resolution
    error: np.ndarray | float


def first_answer(resolutions: Resolutions) -> Resolution:
    """The coarsest resolution that can be the result."""
    if resolutions.pinned:
        return Resolution(0, 0)
    return Resolution(
        resolutions.first + 2, 0 if resolutions.method.steps or resolutions.dynamics.problem.decisions else 2
    )


def refine(resolutions: Resolutions, run: Run, level_error: float = 0.0) -> Refined:
    """Solve on finer and finer lattices until the tolerance is met. The last one's fields are saved."""
    method = resolutions.method
    is_crowded = resolutions.crowding.prod() >= _CROWDED and not (
        resolutions.pinned or method.steps or method.extent
    )
    if is_crowded and (problem := decorrelated(resolutions.dynamics)):
        independent = Resolutions(Dynamics(problem), replace(method, levels=resolutions.levels))
        found = _Refinement(independent, run, saves=False).result(level_error)
        return _Refinement(resolutions, run).fields_for(found)
    return _Refinement(resolutions, run).result(level_error)


class _Refinement:
    def __init__(self, resolutions: Resolutions, run: Run, saves: bool = True) -> None:
        self.resolutions, self.run, self.saves = resolutions, run, saves
        self.budget = resolutions.method.budget or BUDGET
        self.extrapolates = not (
            resolutions.dynamics.problem.decisions or resolutions.method.steps or resolutions.pinned
        )
        orders = (0.5, 1.0) if resolutions.overshoots else (1.0,)
        self.convergence = Convergence(orders if self.extrapolates else (), resolutions.irregular)

    def result(self, level_error: float) -> Refined:
        resolutions = self.resolutions
        self._look_ahead()
        coarsest = self._widen_domain()
        step = _TimeStep(None, 0.0) if self.extrapolates else self._choose_step(coarsest)
        other_errors = coarsest.range_error + step.error + level_error
        if resolutions.pinned:
            found = self._on_given_points()
        else:
            found = self._refine(coarsest, step.halvings, other_errors.max())
        obstacle = found.obstacle
        if not obstacle and other_errors.max() > resolutions.allowed(found.value) / 2:
            extent = "the lattice's extent cuts off paths that matter"
            obstacle = "method.steps fixes the time step" if resolutions.method.steps else extent
            if level_error > other_errors.max() / 2:
                obstacle = "the stock's grid is too coarse: raise method.levels"
        coarse_error = found.layout.coarse_error * np.abs(found.value).max()
        return found._replace(error=found.error + other_errors + coarse_error, obstacle=obstacle)

    def fields_for(self, found: Refined) -> Refined:
        """Save a lattice in the user's own states, for initial values that were found in other ones.

        With free switching, a lattice is further from the limit than its extrapolation is: by about the
        square root of the tolerance, when that is met. So no more is asked here.
        """
        resolutions, scale = self.resolutions, np.abs(found.value).max() or 1.0
        wanted = math.sqrt(resolutions.tolerance) if self.extrapolates else resolutions.tolerance
        halvings = None if self.extrapolates else self._halvings_like(found.layout)
        layout, number = self._layout(2, halvings), 2
        while (gap := np.abs(self._solve(layout).best - found.value).max() / scale) > wanted:
            finer = self._layout(number + 1, halvings)
            if self._obstacle(finer, number + 1) or finer.work > _FIELDS_SHARE * self.budget:
                break
            layout, number = finer, number + 1
        self._save(layout)
        remark = (
            f"`value` and `policy` are less accurate than `initial_value`: at the initial state they differ "
            f"from it by {gap:.1e} of it, because strongly correlated states need a very fine lattice. "
            "Raise method.budget, or state the problem in one price and its spread to the other."
        )
        is_close = gap <= wanted + found.error.max() / scale
        return found._replace(layout=layout, remark="" if is_close else remark)

    def _look_ahead(self) -> None:
        """Solve side by side the first lattices, which are needed unless the range has to be widened."""
        resolutions, dynamics, cores = (
            self.resolutions,
            self.resolutions.dynamics,
            self.run.executor.resources,
        )
        if cores.workers * cores.threads == 1:
            return
        layouts = [resolutions.layout(Resolution(resolutions.first, 0))]
        if layouts[0].work < _WORTH_A_TASK:
            return
        with contextlib.suppress(InputError):
            layouts.append(resolutions.widened(layouts[0], resolutions.domain.widened(_WIDENING)))
            is_fixed = resolutions.method.steps or resolutions.pinned
            if is_fixed and not (dynamics.problem.decisions and dynamics.exact_in_time):
                layouts.append(resolutions.layout(Resolution(resolutions.first, 1)))
            if resolutions.pinned:
                layouts.append(resolutions.given_and_coarser()[1])
        side_by_side(layouts, self.run)

    def _halvings_like(self, layout: Layout) -> int:
        steps = layout.scheme.steps * layout.scheme.parts
        return max(math.ceil(math.log2(steps / self.resolutions.steps)), 0)

    def _solve(self, layout: Layout, save: bool = False) -> InitialValues:
        return initial_values(layout, self.run, save and self.saves)

    def _save(self, layout: Layout) -> None:
        if self.saves:
            save_fields(layout, self.run)

    def _fits(self, layout: Layout) -> bool:
        return layout.footprint(self.run.capacity.resources).fits(self.run.capacity)

    def _on_given_points(self) -> Refined:
        """The user's lattice, and its difference from one with twice the spacing."""
        layout, coarser = self.resolutions.given_and_coarser()
        rough, value = self._solve(coarser).best, self._solve(layout, save=True).best
        self._save(layout)
        error = np.abs(value - rough)
        if self.resolutions.irregular:  # those two may agree by chance
            error = 2 * np.maximum(
                error, np.abs(value - self._solve(self.resolutions.layout(Resolution(-1, 0))).best)
            )
        unseen = self._worth(self._unseen(layout), value)
        return Refined(value, error + unseen, layout, "method.points fixes the lattice")

    def _refine(self, coarsest: _Coarsest, halvings: int | None, other_error: float) -> Refined:
        resolutions, least = self.resolutions, self.convergence.least_lattices
        layouts, results = [coarsest.layout], [coarsest.values]
        limit = Limit(coarsest.values.best, np.full(len(coarsest.values.best), np.nan))
        unreachable = self._unreachable(halvings)
        obstacle = ""

        def unseen() -> list[Detail]:
            """What the first of the last three lattices does not resolve."""
            return self._unseen(layouts[max(len(layouts) - 3, 0)])

        while True:
            allowed = resolutions.allowed(limit.value)
            pending = self._worth([detail for detail in unseen() if detail not in unreachable], limit.value)
            given_up = self._worth(unreachable, limit.value)
            # Errors that refining cannot lower leave it at least a quarter of the tolerance.
            coarse_error = layouts[-1].coarse_error * np.abs(limit.value).max()
            target = max(allowed - other_error - coarse_error - given_up, allowed / 4, given_up / 8)
            error = limit.error.max() + pending
            if len(results) >= least and error <= target:
                break
            try:
                finer = self._layout(len(results), halvings)
            except InputError:
                obstacle = "a finer step would need too many steps, or modes for min_stay and max_switches"
                break
            if obstacle := self._obstacle(finer, len(results)):
                break
            hope = _FIRST_HOPE if len(results) == least - 1 else _LATER_HOPE
            may_be_last = len(results) >= least - 1 and error <= hope * allowed
            layouts.append(finer)
            results.append(self._solve(finer, may_be_last))
            limit = self.convergence.limit(results)
        self._save(layouts[-1])
        unseen_error = self._worth(unseen(), limit.value)
        if unseen_error > _DETAIL_SHARE * resolutions.allowed(limit.value):
            worst = max(unseen(), key=lambda detail: detail.worth)
            obstacle = f"{worst.what}, which is too fine for the lattices that fit in method.budget"
        return Refined(limit.value, limit.error + unseen_error, layouts[-1], obstacle)

    def _resolution(self, number: int, halvings: int | None) -> Resolution:
        return Resolution(self.resolutions.first + number, number if halvings is None else halvings)

    def _layout(self, number: int, halvings: int | None) -> Layout:
        return self.resolutions.layout(self._resolution(number, halvings))

    def _unseen(self, layout: Layout) -> list[Detail]:
        spacings, h = layout.scheme.lattice.spacings, layout.scheme.h / layout.scheme.parts
        return [d for d in self.resolutions.survey.details if not d.is_resolved(spacings, h)]

    def _unreachable(self, halvings: int | None) -> list[Detail]:
        """The details that no three lattices within the budget resolve. No time is spent on those."""
        details, resolutions = self.resolutions.survey.details, self.resolutions
        for number in range(_MOST_LATTICES):
            resolution = self._resolution(number, halvings)
            if not details or resolutions.least_work(self._resolution(number + 2, halvings)) > self.budget:
                break
            spacings, h = (
                resolutions.lattice(resolution).spacings,
                max(resolutions.timeline(resolution).lengths),
            )
            details = [detail for detail in details if not detail.is_resolved(spacings, h)]
        return details

    def _worth(self, details: list[Detail], value: np.ndarray) -> float:
        """The most that the details can add to the error."""
        worth = max((detail.worth for detail in details), default=0.0)
        return (
            worth if math.isfinite(worth) else max(float(np.abs(value).max()), self.resolutions.payoff_scale)
        )

    def _choose_step(self, coarsest: _Coarsest) -> _TimeStep:
        """Try halving the step on the coarsest lattice, where that is cheap."""
        resolutions, dynamics, first = self.resolutions, self.resolutions.dynamics, coarsest.values
        if is_exact_in_time(dynamics):
            return _TimeStep(0, 0.0)
        is_fixed = bool(resolutions.method.steps) or resolutions.pinned
        # The general pass has few nodes, so it too needs shorter steps to converge.
        is_general = any(step.kind is Kind.GENERAL for step in coarsest.layout.scheme.transitions)
        needs_steps = any(detail.step < coarsest.layout.scheme.h for detail in resolutions.survey.details)
        if not is_fixed and (resolutions.rough or resolutions.irregular or is_general or needs_steps):
            return _TimeStep(None, 0.0)
        halved = self._solve(resolutions.layout(Resolution(resolutions.first, 1)))
        error = 2 * np.abs(halved.best - first.best)
        if resolutions.irregular or not (
            dynamics.jumps.exact and all(motion.gaussian for motion in dynamics.motions)
        ):
            # Long steps of an approximate law can agree by chance, so look further.
            further = self._solve(resolutions.layout(Resolution(resolutions.first, 3)))
            error = np.maximum(
                error, (2 if resolutions.irregular else 1.25) * np.abs(further.best - first.best)
            )
        if not dynamics.problem.decisions:
            best, staying = (2 * fine - coarse for fine, coarse in zip(halved, first, strict=True))
            error += 2 * np.maximum(staying - best, 0)
        if is_fixed:
            return _TimeStep(0, error)
        for halvings in range(_MOST_HALVINGS + 1):
            if error.max() <= 2**halvings * resolutions.allowed(first.best) * _STEP_SHARE:
                return _TimeStep(halvings, error / 2**halvings)
        return _TimeStep(None, 0.0)

    def _widen_domain(self) -> _Coarsest:
        """Widen the lattice's range until that changes little, and until it holds the payoffs that matter."""
        resolutions, resolution = self.resolutions, Resolution(self.resolutions.first, 0)
        layout = resolutions.layout(resolution)
        values = self._solve(layout)
        matters = [
            r for r in resolutions.survey.remote if r.worth > _RANGE_SHARE * resolutions.allowed(values.best)
        ]
        remote_error = max((_TAIL_ACCURACY * remote.size for remote in matters), default=0.0)
        if resolutions.method.extent:
            remote_error = max(
                (r.worth for r in matters if not resolutions.domain.holds(r.axis, r.position)), default=0.0
            )
        elif matters:
            # So far out the density is steep, and the error depends on where a kink falls in its cell.
            if max(remote.worth for remote in matters) > _REMOTE_SHARE * np.abs(values.best).max():
                self.convergence = self.convergence._replace(irregular=True)
            resolutions.domain = resolutions.domain.reaching(
                [(remote.axis, remote.position) for remote in matters]
            )
            layout = resolutions.layout(resolution)
            values = self._solve(layout)
        for widenings in range(_MOST_WIDENINGS + 1):
            domain = resolutions.domain.widened(_WIDENING)
            change, wider = np.zeros(len(values.best)), resolutions.widened(layout, domain)
            with contextlib.suppress(InputError):  # a coefficient is undefined out there, where no path goes
                if wider.shape != layout.shape and self._fits(wider):
                    change = np.abs(self._solve(wider).best - values.best)
            is_wide_enough = change.max() <= _RANGE_SHARE * resolutions.allowed(values.best)
            if is_wide_enough or resolutions.method.extent or widenings == _MOST_WIDENINGS:
                break
            resolutions.domain = domain
            layout = resolutions.layout(resolution)
            values = self._solve(layout)
        return _Coarsest(layout, values, 1.5 * change + remote_error)

    def _obstacle(self, layout: Layout, number: int) -> str:
        """Why this resolution cannot be solved, if it cannot. The default budget always allows three."""
        if layout.work > self.budget and (number > 2 or self.resolutions.method.budget):
            needs = f"the next lattice needs {layout.work:.2g} updates"
            return f"{needs}, more than method.budget ({self.budget:.2g})"
        if not self._fits(layout):
            return f"{layout} does not fit in memory or on disk"
        return ""
