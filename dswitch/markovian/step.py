"""One Bellman step on one block of the lattice: the continuation value, the switch, and its kinks."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dswitch.control.choice import Decision, switch_into
from dswitch.control.costs import Costs
from dswitch.markovian import averages, kinks, weights
from dswitch.markovian.continuation import Continuation, smoothed_axes
from dswitch.markovian.lattice import Box, extents, within
from dswitch.markovian.scheme import Scheme
from dswitch.markovian.survey import Sharp
from dswitch.numerics.buffers import recycled, scratch
from dswitch.process.points import Points

Record = Callable[[int, Decision], None]
"""Called at each decision date with the step's index, and the decision on the block and its margin. The
thread's next step writes over its arrays."""


class InitialValues(NamedTuple):
    """By starting regime."""

    best: np.ndarray
    staying: np.ndarray  # if no switch is made at time 0

    @classmethod
    def of(cls, scheme: Scheme, staying: np.ndarray) -> "InitialValues":
        """From the continuation value (mode, 1) at the initial state."""
        best = scheme.control.switch(staying, Points(scheme.dynamics, scheme.initial_state()), 0.0).value
        return cls(best[scheme.modes.starting, 0], staying[scheme.modes.starting, 0])


def last_decision(scheme: Scheme, y: list[np.ndarray]) -> Decision:
    """The decision at the horizon, on points whose coordinates broadcast together."""
    points = Points(scheme.dynamics, y)
    gains = scheme.control.terminal_gains(points)
    return scheme.control.switch(gains, points, scheme.dynamics.problem.horizon)


class SwitchingBlock:
    """The switch on a box of the lattice, and on a margin around it, from which kinks are corrected."""

    def __init__(self, scheme: Scheme, box: Box) -> None:
        self.scheme, self.box = scheme, box
        self.wide = scheme.lattice.grown(box, kinks.MARGIN)
        self.shape = (len(scheme.modes), *extents(self.wide))
        self.own = (slice(None), *within(box, self.wide))
        self._size = math.prod(self.shape)
        self._cost_list = list(dict.fromkeys(scheme.dynamics.problem.costs.values()))
        self._costs_change = any("t" in cost.uses for cost in self._cost_list)
        self._costs = None if self._costs_change else self._costs_at(0.0)
        self._crossings: averages.Crossings | None = None
        self._frames: dict[float, tuple[list[int], np.ndarray]] = {}

    def at_horizon(self, record: Record) -> np.ndarray:
        """The block's values (mode, *box) at the horizon."""
        scheme, dynamics, problem = self.scheme, self.scheme.dynamics, self.scheme.dynamics.problem

        def value_on(y: list[np.ndarray]) -> np.ndarray:
            return last_decision(scheme, y).value

        decision = last_decision(scheme, scheme.lattice.mesh(self.wide))
        record(scheme.steps, decision)
        payoffs = [*self._cost_list, *(regime.terminal for regime in problem.regimes)]
        if sharp := scheme.survey.terminal:
            value = averages.averaged(
                value_on, payoffs, dynamics, problem.horizon, scheme.lattice, self.wide, sharp
            )
        else:
            axes = smoothed_axes(scheme, payoffs)
            value = kinks.band_limited(decision.value, value_on, scheme.lattice, self.wide, axes)
        return np.ascontiguousarray(value[self.own])

    def switch(self, k: int, continuation: np.ndarray, record: Record) -> np.ndarray:
        """The block's values (mode, *box) at date k, corrected at their kinks for the next expectation."""
        return self.switch_with_margin(k, continuation, record)[self.own]

    def switch_with_margin(self, k: int, continuation: np.ndarray, record: Record) -> np.ndarray:
        """As `switch`, but (mode, *wide). The values in the margin are not fully corrected."""
        scheme = self.scheme
        if not scheme.is_decision(k):
            return continuation.reshape(self.shape)
        value = recycled(self._size).reshape(continuation.shape)
        policy = scratch("policy", self._size, np.int16).reshape(continuation.shape)
        decision = Decision(continuation, value, policy, self._costs or self._costs_at(scheme.time(k)))
        switch_into(scheme.modes, decision)
        record(k, decision)
        (resolved, frame), sharp = self._frame(k), scheme.survey.costs
        if sharp is not None and sharp.axes[0] in resolved:
            value = self._averaged_switch(
                value.reshape(self.shape), continuation.reshape(self.shape), scheme.time(k), sharp
            )
        elif resolved:
            kinks.correct(
                value, policy, continuation, scheme.modes.regime, scheme.modes.target, *decision.costs, frame
            )
        return value.reshape(self.shape)

    def holds_start(self) -> bool:
        """True of one block, whose margin has all the points that the initial value is read from."""
        if self.box == self.scheme.lattice.whole:
            return True
        sizes = np.array(self.scheme.lattice.shape)
        cell = np.clip(
            np.floor(self.scheme.start()[:, 0] + 1e-9), np.minimum(1, sizes - 1), np.maximum(sizes - 2, 0)
        )
        return all(low <= i < high for i, (low, high) in zip(cell, self.box, strict=True))

    def initial_values(self, continuation: np.ndarray) -> InitialValues:
        """The continuation is smooth, so it is what is interpolated; the switch comes after."""
        scheme = self.scheme
        staying = weights.interpolate(
            continuation, scheme.start(), scheme.lattice.geometry, np.array(self.wide)
        )
        return InitialValues.of(scheme, staying)

    def _costs_at(self, t: float) -> Costs:
        return Costs.at(Points(self.scheme.dynamics, self.scheme.lattice.mesh(self.wide)), t)

    def _frame(self, k: int) -> tuple[list[int], np.ndarray]:
        """The axes on which to correct the kinks of date k, and the geometry that `kinks.correct` takes."""
        scheme = self.scheme
        h = scheme.timeline.length(k - 1 if k else 0)
        if h not in self._frames:
            resolved, sizes = scheme.resolved_axes(h * (scheme.steps // scheme.dates)), self.shape[1:]
            rows = [(n, math.prod(sizes[a + 1 :]), a in resolved) for a, n in enumerate(sizes)]
            self._frames[h] = resolved, np.array(rows).T.copy()
        return self._frames[h]

    def _averaged_switch(
        self, value: np.ndarray, continuation: np.ndarray, t: float, sharp: Sharp
    ) -> np.ndarray:
        """The value where a cost jumps or peaks between lattice points.

        The continuation is smooth, so it is interpolated, and the switch is made again between the points.
        """
        scheme, crossings = self.scheme, self._crossings
        if crossings is None or self._costs_change:
            mesh = scheme.lattice.mesh(self.wide)
            times = scheme.dynamics.switching_times(t)
            crossings = averages.Crossings(
                scheme.dynamics, self._cost_list, times, scheme.lattice, mesh, sharp
            )
            self._crossings = crossings

        def switched(samples: averages.Samples) -> np.ndarray:
            between = averages.interpolated(continuation, samples, sharp.axes[0])
            return scheme.control.switch(between, Points(scheme.dynamics, samples.y), t).value

        return crossings.averaged(value, switched)


class Block(SwitchingBlock):
    """A block that also takes its own expectations, from a window of the later date."""

    def __init__(self, scheme: Scheme, box: Box) -> None:
        super().__init__(scheme, box)
        self._continuation = Continuation(scheme, self.wide, scheme.timeline.lengths[-1])

    def __sizeof__(self) -> int:
        """So that Dask moves tasks to the block, not the block to tasks."""
        return 8 * self._size + self._continuation.nbytes

    def continuation(self, k: int, later: np.ndarray, window: Box) -> np.ndarray:
        """C at date k (mode, point) on the block and its margin, from the values at date k + 1 on
        `window`."""
        scheme, expectation = self.scheme, self._continuation
        if expectation.h != (h := scheme.timeline.length(k)):
            expectation = self._continuation = Continuation(scheme, self.wide, h)
        # Between decisions, this is the date's value too, and so must outlive the thread's next step.
        memory = scratch("continuation", self._size) if scheme.is_decision(k) else recycled(self._size)
        continuation = memory.reshape(self.shape[0], -1)
        expectation.fill(continuation, scheme.time(k), later, window)
        return continuation
