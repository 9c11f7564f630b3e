"""Refinement to a tolerance, and the estimate of the error that is left.

With free switching the error is of first order in the step, and is extrapolated away. Between fixed
decision dates it is of second order or better, and the finest value is reported as it is. Either way
the estimate comes from how fast successive answers close in, so it does not rest on those orders.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from dswitch.errors import InputError
from dswitch.markovian.layout import Layout
from dswitch.markovian.levels import Level, Levels
from dswitch.markovian.sweep import sweep
from dswitch.runtime.run import Room, Run

BUDGET = 3e10
_ADVICE = "Lower method.points, method.save or method.chunk, or use the marginal method."


class Estimate(NamedTuple):
    value: np.ndarray
    error: np.ndarray
    layout: Layout
    obstacle: str  # why refinement stopped short, if it did


def describe(layout: Layout) -> str:
    return (
        f"a lattice of {' x '.join(map(str, layout.shape))} points, "
        f"{layout.modes} modes and {layout.scheme.steps} steps"
    )


def shortfall(layout: Layout, room: Room, advice: str = _ADVICE) -> InputError | None:
    return layout.needs(room.resources).shortfall(room, describe(layout), advice)


def first_answer(levels: Levels) -> Level:
    """The coarsest level that can be the result."""
    if levels.pinned:
        return Level(0, 0)
    return Level(levels.first + 2, 0 if levels.method.steps or levels.dynamics.problem.decisions else 2)


class Ladder:
    """Each solve gives two rows: the initial values, and what each regime is worth if it stays for now."""

    def __init__(self, levels: Levels, run: Run) -> None:
        self.levels, self.run = levels, run

    def climb(self) -> Estimate:
        levels, free = self.levels, not self.levels.dynamics.problem.decisions
        coarse = Level(levels.first, 0)
        layout, first, other_errors = self._cover(coarse)
        extrapolate = free and not (levels.method.steps or levels.pinned)
        halvings, time_error = (None, 0.0) if extrapolate else self._time_step(coarse, layout, first)
        other_errors = other_errors + time_error
        if levels.pinned:
            first = sweep(levels.layout(Level(-2, 0)), self.run, save=False)
            layout = levels.layout(Level(0, 0))
            value = sweep(layout, self.run, save=True)[0]
            return Estimate(
                value, np.abs(value - first[0]) + other_errors, layout, "method.points fixes the lattice"
            )

        rungs, saved, obstacle = [first], False, ""
        value, error = first[0], np.full(first.shape[1], np.nan)
        # Errors that refining the lattice cannot lower leave it at least a quarter of the tolerance.
        while not (
            len(rungs) > 2
            and error.max() <= max(levels.allowed(value) - other_errors.max(), levels.allowed(value) / 4)
        ):
            try:
                finer = levels.layout(
                    Level(coarse.space + len(rungs), len(rungs) if halvings is None else halvings)
                )
            except InputError:
                obstacle = "a finer step would need too many modes for min_stay and max_switches"
                break
            if obstacle := self._obstacle(finer, len(rungs)):
                break
            # Save the fields only where this level stands a chance of being the last.
            saved = len(rungs) > 1 and error.max() <= (100 if len(rungs) == 2 else 8) * levels.allowed(value)
            layout = finer
            rungs.append(sweep(layout, self.run, saved))
            value, error = _best(np.array(rungs), extrapolate)
        if not saved:
            sweep(layout, self.run, save=True)
        if not obstacle and other_errors.max() > levels.allowed(value) / 2:
            extent = "the lattice's extent cuts off paths that matter"
            obstacle = "method.steps fixes the time step" if levels.method.steps else extent
        return Estimate(value, error + other_errors, layout, obstacle)

    def _time_step(self, coarse: Level, layout: Layout, first: np.ndarray) -> tuple[int | None, Any]:
        """How often to halve the first step, or None for once more at each level, and the error
        that is left."""
        levels, problem = self.levels, self.levels.dynamics.problem
        if problem.decisions and levels.dynamics.exact_in_time:
            return 0, 0.0
        fixed = levels.method.steps or levels.pinned
        # The general pass has few nodes, so it too needs shorter steps to converge. Across a jump in a
        # profit, two coarse solves may agree by chance.
        if not fixed and (levels.rough or any(step.kind == "general" for step in layout.scheme.transitions)):
            return None, 0.0
        halved = sweep(levels.layout(Level(coarse.space, 1)), self.run, save=False)
        error = 2 * np.abs(halved[0] - first[0])
        if not problem.decisions:
            limit = 2 * halved - first
            error += 2 * np.maximum(limit[1] - limit[0], 0)
        for halvings in range(3):
            if fixed or error.max() <= 2**halvings * levels.allowed(first[0]) / 3:
                return halvings, error / 2**halvings
        return None, 0.0

    def _cover(self, coarse: Level) -> tuple[Layout, np.ndarray, np.ndarray]:
        """Widen the domain until that changes little: the layout, its values, and the last change."""
        levels = self.levels
        for attempt in range(6):
            layout = levels.layout(coarse)
            values = sweep(layout, self.run, save=False)
            narrow, levels.domain = levels.domain, levels.domain.widened(1.3)
            change, wider = np.zeros(values.shape[1]), levels.widened(layout)
            with contextlib.suppress(InputError):  # a coefficient is undefined out there, where no path goes
                if wider.shape != layout.shape and not shortfall(wider, self.run.room):
                    change = np.abs(sweep(wider, self.run, save=False) - values)[0]
            if change.max() <= levels.allowed(values[0]) / 8 or levels.method.extent or attempt == 5:
                levels.domain = narrow
                break
        return layout, values, 1.5 * change

    def _obstacle(self, layout: Layout, rung: int) -> str:
        budget = self.levels.method.budget
        if layout.work > (budget or BUDGET) and (rung > 2 or budget):
            return (
                f"the next lattice needs {layout.work:.2g} updates, "
                f"more than method.budget ({budget or BUDGET:.2g})"
            )
        return (
            f"{describe(layout)} does not fit in memory or on disk"
            if shortfall(layout, self.run.room)
            else ""
        )


def _best(rungs: np.ndarray, extrapolate: bool) -> tuple[np.ndarray, np.ndarray]:
    """The initial values and their errors, from the solves so far.

    Just short of a boundary, every coarse solve switches at once, and they agree on a wrong value. The
    value of staying gives that away: with free switching it tends to the value itself, and otherwise its
    own error may reach above it.
    """
    (value, error), (staying, doubt) = _settle(rungs[:, 0], extrapolate), _settle(rungs[:, 1], extrapolate)
    hidden = 2 * (staying - value) if extrapolate else staying + doubt - value
    switched = (rungs[-3:, 0] > rungs[-3:, 1]).any(axis=0)
    return value, np.where(switched, np.maximum(error, hidden), error)


def _settle(values: np.ndarray, extrapolate: bool) -> tuple[np.ndarray, np.ndarray]:
    """The limit of values (level, regime), and its error."""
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
