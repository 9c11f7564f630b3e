"""Points from the law of the state at any date, to train a tree on, without holding paths in memory.

A Gaussian law is sampled directly. For any other, a bounded *reservoir* of paths is simulated once, a
date at a time, into the workspace; shards that outnumber it take its points again.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dswitch.errors import InputError
from dswitch.numerics.linear import affine, root
from dswitch.numerics.sampling import stream
from dswitch.paths.walker import Arrival, Walker
from dswitch.process.dynamics import Dynamics
from dswitch.process.points import Points
from dswitch.runtime.run import Run, Stage
from dswitch.runtime.stretches import run_in_stretches
from dswitch.store.schema import WORK, Field
from dswitch.store.workspace import Array

BATCH = 2**13  # paths that are handled at once, so that their arrays stay in the processor's cache
_BATCH_VALUES = 2**19  # and the most of their states, in all
_LEAST_BATCH = 2**11  # with fewer points, Python's work on each state would rival NumPy's
_RESERVOIR_BATCHES = 32
_FEW_STATES = 16
PILOT_PATHS = 512
_LARGEST_LOG, _LARGEST = 300, 1e100  # a path that goes beyond these has exploded


class NormalLaw(NamedTuple):
    """mean + factor @ (independent normals)."""

    mean: np.ndarray
    factor: np.ndarray  # (axis, normal)


class Transitions(NamedTuple):
    """Points at one date, and where they go by the next. Several paths may share one of the points."""

    points: Points
    arrival: Arrival
    weights: np.ndarray  # (sample, path)


class Samples(ABC):
    """The source of a tree's training paths.

    Attributes:
        work_bytes: What it keeps in the workspace.
        averaging: The walker that takes paths from one date to the next.
        bundle: How many paths leave each point. Their noise comes from that walker's quadrature.
        most_at_once: The most paths that `transitions` should be asked for.
    """

    work_bytes, bundle, most_at_once = 0, 1, 12 * BATCH

    def __init__(self, walker: Walker, seed: int) -> None:
        self.walker, self.averaging, self.seed = walker, walker, seed

    @abstractmethod
    def prepare(self, run: Run) -> None:
        """Do what must be done once, before any task draws."""

    @abstractmethod
    def draw(self, k: int, batch: int, size: int, rng: np.random.Generator) -> np.ndarray:
        """Points (axis, path) at date k. Different batches have different paths, as far as there are any."""

    @abstractmethod
    def normal_law(self, k: int) -> NormalLaw | None:
        """The law of the state at date k, if it is known to be Gaussian."""

    @abstractmethod
    def pilot(self) -> dict[float, np.ndarray]:
        """A few points at up to three times, for planning. They do not depend on the seed."""

    def transitions(self, k: int, batch: int, size: int, rng: np.random.Generator) -> Transitions:
        """At least `size` paths, each of which goes on both ways, with opposite noise."""
        walker, starts = self.averaging, -(-size // self.bundle)
        points = Points(walker.dynamics, self.draw(k, batch, starts, rng), record_kink_arguments=True)
        if self.bundle == 1:
            noise, weights = walker.noise.draw(rng, size).antithetic(), np.full((2, size), 0.5)
        else:
            noise, weights = walker.noise.quadrature(rng, starts, 2 * self.bundle).draw()
        return Transitions(points, walker.advance(k, points, noise, record_kink_arguments=True), weights)


def pilot_dates(last: int) -> list[int]:
    """A quarter of the way, half of the way, and the horizon."""
    return sorted({max(last * quarters // 4, 1) for quarters in (1, 2, 4)})


def batch_for(dynamics: Dynamics) -> int:
    """How many points are best handled at once, if they have many states."""
    return max(_BATCH_VALUES // len(dynamics.origin), _LEAST_BATCH)


def model_samples(walker: Walker, seed: int, paths: int) -> Samples:
    """Samples of the problem's own dynamics, which no regime drives."""
    if has_gaussian_law(walker.dynamics):
        return GaussianSamples(walker, seed)
    return ReservoirSamples(walker, seed, paths)


def has_gaussian_law(dynamics: Dynamics) -> bool:
    motion = dynamics.motions[0]
    return motion.gaussian and not (motion.limited.any() or dynamics.jumps)


def gaussian_laws(walker: Walker, every_step: bool = False) -> Iterator[NormalLaw]:
    """The law of the state at time 0 and at each later date, or else after every step."""
    motion, mean = walker.dynamics.motions[0], walker.dynamics.origin
    covariance = np.zeros((len(mean), len(mean)))
    yield NormalLaw(mean, covariance[:, :0])
    for k in range(walker.dates):
        h = walker.step_length(k)
        for part in range(walker.parts):
            step = motion.law(walker.time(k) + part * h, h)
            mean = (step.matrix * mean).sum(axis=1) + step.shift
            covariance = affine(step.matrix, affine(step.matrix, covariance).T) + step.covariance
            if every_step or part == walker.parts - 1:
                factor = root(covariance)
                yield NormalLaw(mean, factor[:, np.diag(factor) > 0])


class GaussianSamples(Samples):
    def __init__(self, walker: Walker, seed: int) -> None:
        super().__init__(walker, seed)
        self._laws = list(gaussian_laws(walker))
        if len(walker.dynamics.origin) > _FEW_STATES:
            self.most_at_once = batch_for(walker.dynamics) // 2

    def prepare(self, run: Run) -> None:
        """There is nothing to keep."""

    def draw(self, k: int, batch: int, size: int, rng: np.random.Generator) -> np.ndarray:
        mean, factor = self._laws[k]
        return affine(factor, rng.standard_normal((factor.shape[1], size)), mean)

    def normal_law(self, k: int) -> NormalLaw:
        return self._laws[k]

    def pilot(self) -> dict[float, np.ndarray]:
        walker, rng = self.walker, stream(0, "pilot")
        return {
            walker.time(k): checked(self.draw(k, 0, PILOT_PATHS, rng), walker)
            for k in pilot_dates(walker.dates)
        }


class ReservoirSamples(Samples):
    _reservoir: Array  # (date, axis, path), once it is prepared

    def __init__(self, walker: Walker, seed: int, paths: int) -> None:
        super().__init__(walker, seed)
        d, self._batches = len(walker.dynamics.origin), min(math.ceil(paths / BATCH), _RESERVOIR_BATCHES)
        shape = (walker.dates + 1, d, self._batches * BATCH)
        self._field = Field(f"{WORK}/reservoir", ("date", "axis", "path"), shape, (1, d, BATCH))
        self.work_bytes = 8 * math.prod(shape)

    def prepare(self, run: Run) -> None:
        def fill(batches: range) -> None:
            self._reservoir = run.workspace.array(self._field)
            run.executor.map(ReservoirSamples._fill, self, batches)

        name = (
            f"a reservoir of {self._batches * BATCH} paths and {self.walker.dates * self.walker.parts} steps"
        )
        run_in_stretches(
            run, Stage(name, "paths", range(self._batches), (self._field.name,)), lambda: self._batches, fill
        )
        self._reservoir = run.workspace.array(self._field)

    def draw(self, k: int, batch: int, size: int, rng: np.random.Generator) -> np.ndarray:
        firsts = (np.arange(batch, batch + math.ceil(size / BATCH)) % self._batches * BATCH).tolist()
        return np.hstack([self._reservoir[k, :, first : first + BATCH] for first in firsts])[:, :size].copy()

    def normal_law(self, k: int) -> None:
        return None

    def pilot(self) -> dict[float, np.ndarray]:
        walker, rng, wanted = self.walker, stream(0, "pilot"), pilot_dates(self.walker.dates)
        y, found = walker.start(PILOT_PATHS), {}
        for k in range(walker.dates):
            y = checked(walker.move(k, y, walker.noise.draw(rng, PILOT_PATHS)), walker)
            if k + 1 in wanted:
                found[walker.time(k + 1)] = y
        return found

    def _fill(self, batch: int) -> None:
        walker, rng = self.walker, stream(self.seed, "reservoir", batch)
        y = walker.start(BATCH)
        for k in range(walker.dates + 1):
            self._reservoir[k, :, batch * BATCH : (batch + 1) * BATCH] = y
            if k < walker.dates:
                y = checked(walker.move(k, y, walker.noise.draw(rng, BATCH)), walker)


def checked(y: np.ndarray, walker: Walker) -> np.ndarray:
    """The points (axis, path), unless some have exploded."""
    is_bounded = np.abs(y).max(axis=1) < np.where(walker.dynamics.log, _LARGEST_LOG, _LARGEST)
    if not is_bounded.all():
        name = walker.dynamics.problem.state_names[int(is_bounded.argmin())]
        raise InputError(
            f"state.{name}: its paths grow without bound. Check the signs and units of its drift and "
            "volatility, set a min and a max, or raise method.steps."
        )
    return y
