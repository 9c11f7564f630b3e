"""Paths of the state from one date to the next, and what each regime earns on the way."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dswitch.control.control import Control
from dswitch.control.making import make_control
from dswitch.process.dynamics import Dynamics
from dswitch.process.noise import Noise, NoiseLaw
from dswitch.process.points import Points
from dswitch.process.timeline import Timeline


class Arrival(NamedTuple):
    """Where an interval between dates ends."""

    points: Points  # every path's first sample, then every path's second, and so on
    earned: np.ndarray  # (regime, sample, path), in the money of the interval's start
    by_level: np.ndarray | None = None  # the same by (regime and then level), if a profit depends on a stock
    likelihood: np.ndarray | None = None  # by point, if some samples' jumps were forbidden or forced


class Walker:
    """The timeline has `dates` intervals between decisions, and each is taken in `parts` steps.

    A stock has a grid of so many `levels`.
    """

    def __init__(self, dynamics: Dynamics, timeline: Timeline, parts: int, levels: int | None = None) -> None:
        self.levels = levels
        self.dynamics, self.timeline, self.dates, self.parts = dynamics, timeline, timeline.steps, parts
        self.noise = NoiseLaw(
            dynamics.n_normals,
            parts,
            dynamics.jumps.typical_rate * max(timeline.lengths) if dynamics.jumps else None,
        )
        paying = [i for i, regime in enumerate(dynamics.problem.regimes) if regime.profit.constant != 0]
        self._deterministic_axes = {i: dynamics.earnings.deterministic_axes(i) for i in paying}

    @cached_property
    def control(self) -> Control:
        return make_control(self.dynamics.problem, self.dates, self.levels)

    @property
    def is_exact(self) -> bool:
        """Whether more parts would change no expectation."""
        return self.dynamics.exact_in_time

    def under(self, dynamics: Dynamics) -> "Walker":
        """For a problem that allows the same choices, and differs only in its states or its money."""
        found = Walker(dynamics, self.timeline, self.parts, self.levels)
        found.control = self.control.under(dynamics.problem)
        return found

    def time(self, k: int) -> float:
        return self.timeline.time(k)

    def step_length(self, k: int) -> float:
        """Of each part of the interval from date k."""
        return self.timeline.length(k) / self.parts

    def discount_over(self, k: int) -> float:
        """From date k + 1 to date k."""
        return math.exp(-self.dynamics.problem.discount * self.timeline.length(k))

    def discount_to(self, k: int) -> float:
        """From date k to time 0."""
        return math.exp(-self.dynamics.problem.discount * self.time(k))

    def start(self, paths: int) -> np.ndarray:
        """The initial state (axis, path)."""
        return np.repeat(self.dynamics.origin[:, None], paths, axis=1)

    def move(self, k: int, y: np.ndarray, noise: Noise) -> np.ndarray:
        """The points (axis, path) at date k + 1, where no regime drives the state and noise has one
        sample."""
        *_, y = self.each_step(k, y, noise)
        return y

    def each_step(self, k: int, y: np.ndarray, noise: Noise) -> Iterator[np.ndarray]:
        """As `move`, after each part of the interval."""
        h, steps = self.step_length(k), self.dynamics.steps(noise, self.time(k), self.timeline.length(k))
        for part in range(self.parts):
            yield (y := steps.step(self.dynamics.motions[0], self.time(k) + part * h, h, y, noise.part(part)))

    def advance(
        self, k: int, before: Points, noise: Noise, motion: int = 0, record_kink_arguments: bool = False
    ) -> Arrival:
        """From date k to the next under one motion, with the profit of each regime that has this motion."""
        dynamics, h = self.dynamics, self.step_length(k)
        steps = dynamics.steps(noise, self.time(k), self.timeline.length(k))
        arrival = self.nothing_earned(k, before, noise.samples, noise.paths)
        for part in range(self.parts):
            t, y = self.time(k) + part * h, np.asarray(before.y)
            moved = steps.step(dynamics.motions[motion], t, h, y, noise.part(part))
            after = Points(dynamics, moved, record_kink_arguments)
            self.earn(arrival, k, t, h, before, after, motion)
            before = after
        return arrival._replace(points=before, likelihood=steps.likelihood)

    def nothing_earned(self, k: int, points: Points, samples: int, paths: int) -> Arrival:
        """The start of the interval from date k, for `earn` to add to."""
        regimes = len(self.dynamics.problem.regimes)
        levels = self.control.profit_levels(k) if self.dynamics.problem.stock else None
        by_level = None if levels is None else np.zeros((regimes * len(levels), samples, paths))
        return Arrival(points, np.zeros((regimes, samples, paths)), by_level)

    def earn(
        self, arrival: Arrival, k: int, t: float, h: float, before: Points, after: Points, motion: int
    ) -> None:
        """Add to the arrival's profits those of the step from t to t + h, in date k's money."""
        dynamics, earnings = self.dynamics, self.dynamics.earnings
        paths = arrival.earned.shape[2]
        discount = math.exp(-dynamics.problem.discount * (t - self.time(k)))
        weights = earnings.weights(h)
        for i, deterministic in self._deterministic_axes.items():
            if dynamics.motion_of[i] != motion:
                continue
            ending = after
            if deterministic:  # `earnings.rate` follows those axes itself, from the step's start
                y = np.array(after.y)
                y[deterministic] = np.tile(
                    np.asarray(before.y)[deterministic], after.shape[0] // before.shape[0]
                )
                ending = Points(dynamics, y)
            for points, weight, at_end in ((before, weights.start, False), (ending, weights.end, True)):
                rate = earnings.rate(points, i, t, h, at_end)
                arrival.earned[i] += discount * weight * (rate.reshape(-1, paths) if np.ndim(rate) else rate)
                if arrival.by_level is not None and (levels := self.control.profit_levels(k)) is not None:
                    at_levels = points.with_level(levels)
                    rates = np.broadcast_to(earnings.rate(at_levels, i, t, h, at_end), at_levels.shape)
                    own = arrival.by_level[i * len(levels) : (i + 1) * len(levels)]
                    own += discount * weight * rates.reshape(len(levels), -1, paths)
