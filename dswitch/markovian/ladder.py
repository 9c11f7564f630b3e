"""Refinement to a tolerance, and the estimate of the error that is left.

With free switching the error is of first order in the step, and is extrapolated away. Between fixed
decision dates it is of second order or better, and the finest value is reported as it is. Either way
the estimate comes from how fast successive answers close in, so it does not rest on those orders.
"""

from typing import Any, NamedTuple

import numpy as np

from dswitch.errors import InputError
from dswitch.markovian.layout import Layout
from dswitch.markovian.levels import Level, Levels
from dswitch.markovian.sweep import sweep
from dswitch.run import Room, Run

BUDGET = 3e10
_ADVICE = "Lower method.points, method.save or method.chunk, or use the marginal method."


class Estimate(NamedTuple):
    value: np.ndarray
    error: np.ndarray
    layout: Layout
    obstacle: str  # why refinement stopped short, if it did


def describe(layout: Layout) -> str:
    return f"a lattice of {' x '.join(map(str, layout.shape))} points, {layout.modes} modes and {layout.scheme.steps} steps"


def shortfall(layout: Layout, room: Room, advice: str = _ADVICE) -> InputError | None:
    return layout.needs(room.resources).shortfall(room, describe(layout), advice)


def first_answer(levels: Levels) -> Level:
    """The coarsest level that can be the result."""
    if levels.pinned:
        return Level(0, 0)
    return Level(2, 0 if levels.method.steps or levels.dynamics.problem.decisions else 2)


class Ladder:
    def __init__(self, levels: Levels, run: Run) -> None:
        self.levels, self.run = levels, run

    def climb(self) -> Estimate:
        levels, problem = self.levels, self.levels.dynamics.problem
        coarse = Level(-2 * levels.pinned, 0)
        layout, first, other_errors = self._cover(coarse)
        free = not (levels.method.steps or levels.pinned)
        extrapolate = free and not problem.decisions
        halvings: int | None = None if extrapolate else 0  # of the first step; None is one more at each level
        if not extrapolate and not (problem.decisions and levels.dynamics.exact_in_time):
            time_error = 2 * np.abs(self._solve(levels.layout(Level(coarse.space, 1))) - first)
            # The general pass has few nodes, so it too needs shorter steps to converge.
            general = any(step.kind == "general" for step in layout.scheme.transitions)
            enough = (
                n for n in range(3) if not general and time_error.max() <= 2**n * self._allowed(first) / 3
            )
            halvings = next(enough, None) if free else 0
            other_errors = other_errors + (0 if halvings is None else time_error / 2**halvings)
        if levels.pinned:
            layout = levels.layout(Level(0, 0))
            value = self._solve(layout, save=True)
            return Estimate(
                value, np.abs(value - first) + other_errors, layout, "method.points fixes the lattice"
            )

        values, saved, obstacle = [first], False, ""
        value, error = first, np.full(len(first), np.nan)
        # Errors that refining the lattice cannot lower leave it at least a quarter of the tolerance.
        while not (
            len(values) > 2
            and error.max() <= max(self._allowed(value) - other_errors.max(), self._allowed(value) / 4)
        ):
            try:
                finer = levels.layout(Level(len(values), len(values) if halvings is None else halvings))
            except InputError:
                obstacle = "a finer step would need too many modes for min_stay and max_switches"
                break
            if obstacle := self._obstacle(finer, len(values)):
                break
            # Save the fields only where this level stands a chance of being the last.
            saved = len(values) > 1 and error.max() <= (100 if len(values) == 2 else 8) * self._allowed(value)
            layout = finer
            values.append(self._solve(layout, saved))
            value, error = _settle(np.array(values), extrapolate)
        if not saved:
            self._solve(layout, save=True)
        if not obstacle and other_errors.max() > self._allowed(value) / 2:
            obstacle = (
                "method.steps fixes the time step"
                if levels.method.steps
                else "the lattice's extent cuts off paths that matter"
            )
        return Estimate(value, error + other_errors, layout, obstacle)

    def _cover(self, coarse: Level) -> tuple[Layout, np.ndarray, np.ndarray]:
        """Widen the domain until that changes little: the layout, its values, and the last change."""
        levels = self.levels
        layout = levels.layout(coarse)
        values = self._solve(layout)
        for attempt in range(6):
            narrow, levels.domain = levels.domain, levels.domain.widened(1.3)
            change, wider = np.zeros(len(values)), levels.widened(layout)
            try:
                if wider.shape != layout.shape and not shortfall(wider, self.run.room):
                    change = np.abs(self._solve(wider) - values)
            except InputError:  # a coefficient is undefined out there, where no path goes
                pass
            if change.max() <= self._allowed(values) / 8 or levels.method.extent or attempt == 5:
                levels.domain = narrow
                break
            layout = levels.layout(coarse)
            values = self._solve(layout)
        return layout, values, 1.5 * change

    def _obstacle(self, layout: Layout, rung: int) -> str:
        budget = self.levels.method.budget
        if layout.work > (budget or BUDGET) and (rung > 2 or budget):
            return f"the next lattice needs {layout.work:.2g} updates, more than method.budget ({budget or BUDGET:.2g})"
        return (
            f"{describe(layout)} does not fit in memory or on disk"
            if shortfall(layout, self.run.room)
            else ""
        )

    def _allowed(self, values: np.ndarray) -> float:
        return float(self.levels.tolerance * np.abs(values).max())

    def _solve(self, layout: Layout, save: bool = False) -> Any:
        return np.array(sweep(layout, self.run, save))


def _settle(values: np.ndarray, extrapolate: bool) -> tuple[np.ndarray, np.ndarray]:
    """The best value and its error, from the values (level, regime) so far."""
    raw = np.abs(np.diff(values, axis=0))
    if extrapolate:
        values = 2 * values[1:] - values[:-1]
    changes = np.abs(np.diff(values, axis=0))
    if len(raw) < 2:
        return values[-1], 2 * raw[-1]
    before = changes[-2] if len(changes) > 1 else raw[-1]
    # A sequence whose changes shrink by a ratio r has r / (1 - r) of its last change to go.
    ratio = min(changes[-1].max() / (before.max() or 1), 0.75)
    error = np.maximum(changes[-1] * max(ratio / (1 - ratio), 1), before / 4)
    return values[-1], np.maximum(error, error.max() / 4) + 1e-13 * np.abs(values[-1])
