"""Paths of the state from one date to the next, and what each regime earns on the way."""

import math
import zlib
from typing import Any

import numpy as np

from dswitch.process.dynamics import Dynamics, Points
from dswitch.process.earnings import carried, profit_rate, trapezoid
from dswitch.process.timeline import Timeline


def stream(seed: int, purpose: str, *key: int) -> np.random.Generator:
    """Random numbers that belong to a piece of work, whichever worker does it."""
    sequence = np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()), *key))
    return np.random.Generator(np.random.SFC64(sequence))


def shard_sizes(total: int, most: int) -> list[int]:
    """As few equal shares as hold `total`."""
    count = -(-total // most)
    return [total // count + (i < total % count) for i in range(count)]


class Walker:
    """The timeline has `dates` intervals, each taken in `parts` steps.

    Noise has the shape (part, noise, sample, path): each path goes on in one or more ways.
    """

    def __init__(self, dynamics: Dynamics, timeline: Timeline, parts: int) -> None:
        self.dynamics, self.timeline, self.dates, self.parts = dynamics, timeline, timeline.steps, parts
        self._paying = {
            i: carried(dynamics, i) for i, r in enumerate(dynamics.problem.regimes) if r.profit.constant != 0
        }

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
        return np.repeat(self.dynamics.origin[:, None], paths, axis=1)

    def noise(self, rng: np.random.Generator, paths: int) -> np.ndarray:
        return rng.standard_normal((self.parts, self.dynamics.noises, 1, paths))

    def move(self, k: int, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Points at date k + 1, where no regime drives the state and each path goes on in one way."""
        for part in range(self.parts):
            y = self.dynamics.motions[0].step(
                self.time(k) + part * self.step_length(k), self.step_length(k), y, z[part]
            )[:, 0]
        return y

    def advance(
        self, k: int, before: Points, z: np.ndarray, g: int = 0, kinks: bool = False
    ) -> tuple[Points, np.ndarray]:
        """Under motion g: the points at date k + 1, sample after sample, and the profit (regime, sample,
        path) in date k's money of each regime that has this motion."""
        dynamics, (samples, paths) = self.dynamics, z.shape[2:]
        earned = np.zeros((len(dynamics.problem.regimes), samples, paths))
        for part in range(self.parts):
            t, y = self.time(k) + part * self.step_length(k), np.asarray(before.y)
            noise = z[part].reshape(z.shape[1], 1, samples * paths) if part else z[part]
            after = Points(
                dynamics,
                dynamics.motions[g].step(t, self.step_length(k), y, noise).reshape(len(y), -1),
                kinks,
            )
            self.earn(earned, k, t, self.step_length(k), before, after, g)
            before = after
        return before, earned

    def earn(
        self, earned: np.ndarray, k: int, t: float, h: float, before: Points, after: Points, g: int
    ) -> None:
        """Add the profit of the step from t to t + h, in date k's money."""
        dynamics, paths = self.dynamics, earned.shape[2]
        factor = math.exp(-dynamics.problem.discount * (t - self.time(k)))
        for i, still in self._paying.items():
            if dynamics.motion_of[i] != g:
                continue
            ending = after
            if still:
                ending = Points(dynamics, held := np.array(after.y))
                held[still] = np.tile(np.asarray(before.y)[still], after.shape[0] // before.shape[0])
            start, end = trapezoid(dynamics, h)
            earned[i] += factor * start * _by_sample(profit_rate(before, i, t, h), paths)
            earned[i] += factor * end * _by_sample(profit_rate(ending, i, t, h, at_end=True), paths)


def _by_sample(values: Any, paths: int) -> Any:
    return values.reshape(-1, paths) if np.ndim(values) else values
