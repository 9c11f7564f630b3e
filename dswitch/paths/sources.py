"""Where the paths of a rollout come from: the problem's own dynamics, or the user."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from dswitch.paths.walker import Arrival, Walker
from dswitch.process.noise import Noise, NoiseLaw, PathIndex
from dswitch.process.points import Points

_SAME_TIME = 1e-3  # of a step: a given time this near to one of the walker's is that time


@dataclass
class Interval:
    """What happens on each path between one date and the next."""

    y: np.ndarray  # (axis, path): the state at its end
    earned: np.ndarray  # (regime, path), in the money of its start
    continuation: np.ndarray | None = None  # (mode, path) at its end, if the source has had to work it out
    by_level: np.ndarray | None = None  # as in `Arrival`


IntervalKind = TypeVar("IntervalKind", bound=Interval, covariant=True)


class PathSource(Protocol[IntervalKind]):
    """A shard of paths, which it gives one date at a time, in order."""

    def start(self) -> np.ndarray:
        """The state (axis, path) at time 0."""

    def may_switch(self, k: int) -> bool:
        """Whether the paths have a value at date k, so that a decision can be made there."""

    def advance(self, k: int, points: Points, regime: np.ndarray) -> IntervalKind:
        """From date k, on which the paths are at `points` and have chosen `regime` (path)."""


class Group(NamedTuple):
    """The paths that one motion moves."""

    motion: int
    paths: PathIndex
    points: Points


def by_motion(points: Points, regime: np.ndarray) -> Iterator[Group]:
    """Split the paths by the motion of the regime that each is in."""
    dynamics = points.dynamics
    if not dynamics.controlled:
        yield Group(0, slice(None), points)
        return
    for motion in range(len(dynamics.motions)):
        paths = np.flatnonzero(dynamics.motion_of[regime] == motion)
        if len(paths):
            yield Group(motion, paths, Points(dynamics, np.asarray(points.y)[:, paths]))


class ModelPaths:
    """Fresh paths of the problem's dynamics, from the initial state or from `origin`."""

    def __init__(
        self, walker: Walker, rng: np.random.Generator, paths: int, origin: np.ndarray | None = None
    ) -> None:
        self.walker, self.rng, self.paths = walker, rng, paths
        self._origin = walker.dynamics.origin if origin is None else origin

    def start(self) -> np.ndarray:
        return np.repeat(self._origin[:, None], self.paths, axis=1)

    def may_switch(self, k: int) -> bool:
        return True

    def advance(self, k: int, points: Points, regime: np.ndarray) -> Interval:
        return step(self.walker, k, points, regime, self.walker.noise.draw(self.rng, self.paths))


def step(walker: Walker, k: int, points: Points, regime: np.ndarray, noise: Noise) -> Interval:
    """From date k, with one sample of noise for each path."""
    interval = _empty_interval(points)
    for group in by_motion(points, regime):
        _fill(interval, group, walker.advance(k, group.points, noise.on_paths(group.paths), group.motion))
    return interval


class Given(NamedTuple):
    """The user's values of the states `axes`, in the stepping coordinates. The model moves the others."""

    times: np.ndarray
    axes: list[int]
    y: np.ndarray  # (time, axis, path)
    labels: np.ndarray
    observed: dict[int, int]  # for each date on which a switch may be made, the index of its time

    def part(self, first: int, size: int) -> "Given":
        """The same for `size` of the paths, from the path `first`."""
        return self._replace(y=self.y[..., first : first + size])

    def at(self, t: float) -> np.ndarray:
        """The states (axis, path) at time t, on the straight line between the given times around it."""
        i = min(max(int(np.searchsorted(self.times, t)), 1), len(self.times) - 1)
        share = min(max((t - self.times[i - 1]) / (self.times[i] - self.times[i - 1]), 0), 1)
        return np.asarray(self.y[i - 1] * (1 - share) + self.y[i] * share)


class GivenPaths:
    """The user's own paths. Profit is integrated through the walker's steps and every time that they give."""

    def __init__(self, walker: Walker, given: Given) -> None:
        self.walker, self.given = walker, given

    def start(self) -> np.ndarray:
        return self._with_given(0, self.walker.start(self.given.y.shape[2]))

    def may_switch(self, k: int) -> bool:
        return k in self.given.observed

    def advance(self, k: int, points: Points, regime: np.ndarray) -> Interval:
        interval = _empty_interval(points)
        for group in by_motion(points, regime):
            _fill(interval, group, self._follow(k, group))
        self._with_given(k + 1, interval.y)
        return interval

    def _with_given(self, k: int, y: np.ndarray) -> np.ndarray:
        given = self.given
        y[given.axes] = given.y[given.observed[k]] if k in given.observed else given.at(self.walker.time(k))
        return y

    def _follow(self, k: int, group: Group) -> Arrival:
        walker, given, dynamics = self.walker, self.given, self.walker.dynamics
        t, h, before = walker.time(k), walker.step_length(k), group.points
        steps = t + h * np.arange(walker.parts + 1)
        between = given.times[(given.times > t) & (given.times < steps[-1])]
        ends = np.sort(
            [*steps[1:], *(time for time in between if np.abs(steps - time).min() > _SAME_TIME * h)]
        )
        arrival = walker.nothing_earned(k, before, 1, before.shape[0])
        motion, no_noise = dynamics.motions[group.motion], NoiseLaw(dynamics.n_normals).none()
        for end in ends.tolist():
            y = motion.step(t, end - t, np.asarray(before.y), no_noise)[:, 0]
            y[given.axes] = given.at(end)[:, group.paths]
            after = Points(dynamics, y)
            walker.earn(arrival, k, t, end - t, before, after, group.motion)
            before, t = after, end
        return arrival._replace(points=before)


def _empty_interval(points: Points) -> Interval:
    paths, problem = points.shape[0], points.dynamics.problem
    return Interval(np.empty((len(problem.states), paths)), np.empty((len(problem.regimes), paths)))


def _fill(interval: Interval, group: Group, arrival: Arrival) -> None:
    """Take the last sample of each of the group's paths."""
    interval.y[:, group.paths] = np.asarray(arrival.points.y)[:, -group.points.shape[0] :]
    interval.earned[:, group.paths] = arrival.earned[:, -1]
    if arrival.by_level is not None:
        if interval.by_level is None:
            interval.by_level = np.empty((len(arrival.by_level), interval.y.shape[1]))
        interval.by_level[:, group.paths] = arrival.by_level[:, -1]
