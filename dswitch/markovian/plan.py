"""The tuned Markovian scheme from end to end."""

import math

import numpy as np

from dswitch.control.level_choice import choose_levels
from dswitch.markovian.forecast import forecast
from dswitch.markovian.outcome import outcome, resolved_method
from dswitch.markovian.refine import BUDGET, Refined, first_answer, refine
from dswitch.markovian.resolutions import Resolution, Resolutions
from dswitch.markovian.solving import initial_values
from dswitch.markovian.stock.balance import balance
from dswitch.methods import Markovian
from dswitch.paths.stock_outcome import with_stock
from dswitch.paths.walker import Walker
from dswitch.process.dynamics import Dynamics
from dswitch.process.timeline import Timeline
from dswitch.runtime.capacity import Capacity, Footprint
from dswitch.runtime.forecast import Forecast
from dswitch.runtime.run import Run
from dswitch.store.schema import Json, Outcome

_ADVICE = "Lower method.points, method.save or method.chunk, or use the marginal method."
# A relative error that is reported even if the user fixed the lattice and asked for no tolerance.
_MEANINGLESS = 0.5


class LatticePlan:
    needs_disk = False

    def __init__(self, dynamics: Dynamics, method: Markovian, timeline: Timeline | None = None) -> None:
        """`timeline` gives the dates of method.steps, if they are not equal."""
        self.dynamics, self.method = dynamics, method
        self._resolutions = Resolutions(dynamics, method, timeline)
        self.sample = self._resolutions.domain.sample
        self._first = self._resolutions.layout(first_answer(self._resolutions))
        self._options = method.options() | {"tolerance": self._resolutions.tolerance}

    def check(self, capacity: Capacity) -> Footprint:
        return self._first.check(capacity, _ADVICE)

    def forecast(self, capacity: Capacity) -> Forecast:
        """Beside the first lattice, it counts the coarser ones that its error is estimated from."""
        resolutions, first = self._resolutions, first_answer(self._resolutions)
        if resolutions.pinned:
            others = [
                resolutions.given_and_coarser()[1],
                resolutions.layout(Resolution(resolutions.first, 0)),
            ]
        else:
            others = [resolutions.layout(Resolution(first.space - n, max(first.time - n, 0))) for n in (1, 2)]
        # The range is tried by solving the coarsest again, a little wider.
        return forecast(self._first, [*others, others[-1]], capacity)

    def summary(self) -> Json:
        return resolved_method(self._first, self._options)

    def solve(self, run: Run) -> Outcome:
        run.bar.expect(self._first.work)
        resolutions = self._resolutions

        def on_coarsest(levels: int | None) -> np.ndarray:
            resolutions.levels = levels
            return initial_values(resolutions.layout(Resolution(resolutions.first, 0)), run).best

        if self.dynamics.problem.stock is not None:
            balance(resolutions, self.method.budget or BUDGET, lambda: on_coarsest(self.method.levels))
        is_dear = resolutions.domain.is_refined.sum() > 1
        grid = choose_levels(
            self.dynamics.problem, self.method.levels, resolutions.tolerance, on_coarsest, may_shift=is_dear
        )
        resolutions.levels = grid.levels
        found = refine(resolutions, run, grid.error)
        found = found._replace(value=found.value + grid.shift)
        warning = f"{self._missed_tolerance(found)} {found.remark}".strip()
        solved = outcome(found.layout, run.capacity, self._options, found.value, found.error, warning)
        if grid.levels is None:
            return solved
        dates = Timeline.even(self.dynamics.problem.horizon, found.layout.scheme.dates)
        walker = Walker(self.dynamics, dates, solved.method["steps"] // dates.steps, grid.levels)
        return with_stock(solved, walker, grid.unshifted_error)

    def _missed_tolerance(self, found: Refined) -> str:
        method, relative = self.method, found.error.max() / (np.abs(found.value).max() or 1)
        is_asked_for = method.tolerance or not (method.steps or method.points)
        is_met = found.error.max() <= self._resolutions.allowed(found.value)
        if is_met or not (is_asked_for or relative > _MEANINGLESS):
            return ""
        reached = "could not be estimated" if math.isnan(relative) else f"is estimated at {relative:.1e}"
        problem, fixed = self.dynamics.problem, self._resolutions.domain.fixed
        held = [
            s.name
            for s, is_fixed in zip(problem.states, fixed & ~self.dynamics.is_random, strict=True)
            if is_fixed
        ]
        hint = ""
        if held and self.dynamics.controlled and problem.stock is None:
            hint = f" If {held[0]} is the level of a store or a contract, a [stock] table will do far better."
        return (
            f"The tolerance of {self._resolutions.tolerance:g} was not met: "
            f"the relative error {reached}, and {found.obstacle}.{hint}"
        )
