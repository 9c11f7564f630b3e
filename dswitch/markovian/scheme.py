"""The discrete problem that one lattice solves: its points, its steps and its transitions."""

import copy
import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from dswitch.control.making import make_control
from dswitch.markovian import kinks
from dswitch.markovian.jumps.passes import AxesMap
from dswitch.markovian.jumps.transition import JumpTransition, steps_compose
from dswitch.markovian.lattice import Box, Lattice, union
from dswitch.markovian.passes import Factor, Pass
from dswitch.markovian.survey import Survey
from dswitch.markovian.transition import Kind, Transition
from dswitch.process.diffusion import Motion
from dswitch.process.dynamics import Dynamics
from dswitch.process.timeline import Timeline

RESOLVED = 0.45  # spacings: a step whose deviation is at least this smooths a kink before the next decision


class StepOperator(Protocol):
    """The discounted expectation over one step of one motion, on a lattice."""

    motion: Motion
    kind: Kind

    @property
    def entries(self) -> int:
        """About how many runs of weights each point keeps."""

    def smoothing(self, t: float) -> np.ndarray:
        """How many points its Gaussian smoothings reach on each axis."""

    def chain(self, box: Box, t: float, held: tuple[int, ...] = (), window_only: bool = False) -> list[Pass]:
        """The passes that fill `box` for the step from t, in the order in which they run.

        The axes `held` do not move. With `window_only`, the passes only know what they read.
        """

    def is_separable(self, t: float) -> bool:
        """Whether each of those passes goes along one direction."""

    def factors(self, t: float) -> list[Factor]:
        """If so, the same passes for any box."""


class Scheme:
    """What the tuned scheme and the paper's have in common.

    Attributes:
        h: The longest step.
        dates: How many of the steps end in a decision.
        parts: The profit is sampled this many times in each step.
        smoothed: The axes on which kinks and jumps are corrected, because every regime has noise there.
    """

    def __init__(
        self, dynamics: Dynamics, lattice: Lattice, timeline: Timeline, levels: int | None = None
    ) -> None:
        self.dynamics, self.lattice, self.timeline = dynamics, lattice, timeline
        self.steps, self.h = timeline.steps, max(timeline.lengths)
        self.dates = dynamics.problem.decisions or timeline.steps
        self.control = make_control(dynamics.problem, self.dates, levels)
        self.modes = self.control.modes
        self.parts, self.smoothed, self.survey = 1, list[int](), Survey()
        self.transitions = self.operators(self.h)

    def operators(self, h: float) -> Sequence[StepOperator]:
        """One for each motion, for a step of length h."""
        raise NotImplementedError

    @property
    def time_dependent(self) -> bool:
        """Whether the transitions differ from step to step."""
        return not self.timeline.is_even or any(motion.time_dependent for motion in self.dynamics.motions)

    def time(self, k: int) -> float:
        return self.timeline.time(k)

    def is_decision(self, k: int) -> bool:
        return k * self.dates % self.steps == 0

    def transitions_over(self, h: float) -> Sequence[StepOperator]:
        return self.transitions if h == self.h else self.operators(h)

    def factors(self, k: int) -> list[list[Factor]]:
        """For each motion, the factors of the step from date k. The scheme must be `separable`."""
        return [step.factors(self.time(k)) for step in self.transitions_over(self.timeline.length(k))]

    @property
    def distinct_steps(self) -> range:
        """Dates whose steps stand for all."""
        return range(self.steps if self.time_dependent else 1)

    def separable(self) -> bool:
        """Whether every step is a series of passes along one direction each, with nothing else to it.

        Only such a lattice is stepped by a team (`team/`), or has a coarse lattice (`coarse/`). Any other
        is stepped by `runners.py`, and so is a stock, whose switch is not a `SwitchingBlock`'s.
        """
        return self.dynamics.problem.stock is None and all(
            step.is_separable(self.time(k))
            for k in self.distinct_steps
            for step in self.transitions_over(self.timeline.length(k))
        )

    def on(self, lattice: Lattice) -> "Scheme":
        """The same steps on other points."""
        other = copy.copy(self)
        other.lattice = lattice
        other.transitions = other.operators(self.h)
        return other

    def resolved_axes(self, h: float) -> list[int]:
        """The axes on which noise smooths a kink within h, by enough for a correction to be of use."""
        deviations = np.min([motion.spread for motion in self.dynamics.motions], axis=0) * math.sqrt(h)
        return [a for a in self.smoothed if deviations[a] >= RESOLVED * self.lattice.axes[a].spacing]

    def window(self, box: Box, k: int) -> Box:
        """The part of date k + 1 that a block reads at date k."""
        wide, t = self.lattice.grown(box, kinks.MARGIN), self.time(k)
        transitions = self.transitions_over(self.timeline.length(k))
        return union(*(step.chain(wide, t, window_only=True)[0].window for step in transitions))

    def start(self) -> np.ndarray:
        """The initial state's position (axis, 1) on the lattice."""
        return self.lattice.positions(self.dynamics.origin[:, None])

    def initial_state(self) -> np.ndarray:
        """Where the first switch is paid for (axis, 1)."""
        return self.dynamics.origin[:, None]

    def outside(self, box: Box) -> np.ndarray | None:
        """The points of a box that are no part of the lattice, if any are."""
        return None


class TunedScheme(Scheme):
    """Exact steps compose, so where it can, this takes one step, a *leap*, from each decision to the next.
    The finer steps that were asked for then only sample the profit."""

    def __init__(
        self,
        dynamics: Dynamics,
        lattice: Lattice,
        timeline: Timeline,
        survey: Survey,
        levels: int | None = None,
    ) -> None:
        problem = dynamics.problem
        self._jump_maps: dict[object, AxesMap] = {}
        leap = Timeline.even(problem.horizon, problem.decisions or 1)
        super().__init__(dynamics, lattice, leap if can_leap(dynamics) else timeline, levels)
        if self.timeline != timeline and any(step.kind is Kind.GENERAL for step in self.transitions):
            super().__init__(dynamics, lattice, timeline, levels)  # its few nodes need short steps
        self.parts, self.survey = timeline.steps // self.steps, survey
        self.smoothed = [
            a for a in range(len(lattice.axes)) if all(m.has_volatility[a] for m in dynamics.motions)
        ]

    def operators(self, h: float) -> Sequence[StepOperator]:
        discount = math.exp(-self.dynamics.problem.discount * h)
        if self.dynamics.jumps:
            return [
                JumpTransition(self.dynamics, motion, self.lattice, h, discount, self._jump_maps)
                for motion in self.dynamics.motions
            ]
        return [Transition(motion, self.lattice, h, discount) for motion in self.dynamics.motions]


def is_exact_in_time(dynamics: Dynamics) -> bool:
    """Whether a lattice gains nothing from dividing the step between two decisions."""
    return bool(dynamics.problem.decisions) and dynamics.exact_in_time and steps_compose(dynamics)


def can_leap(dynamics: Dynamics) -> bool:
    """Whether the state can go from one decision to the next in one exact step."""
    problem = dynamics.problem
    return (
        bool(problem.decisions)
        and steps_compose(dynamics)
        and not any(dynamics.earnings.deterministic_axes(i) for i in range(len(problem.regimes)))
    )
