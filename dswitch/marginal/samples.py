"""Points from the law of the state at any date, without holding paths in memory.

A Gaussian law is sampled directly. For any other, a bounded reservoir of paths is simulated once, a
date at a time, into the store's work folder; shards that outnumber it take its points again.
"""

import math
from typing import Any

import numpy as np

from dswitch.errors import InputError
from dswitch.numerics.linear import affine, root
from dswitch.paths.walker import Walker, stream
from dswitch.runtime.run import Run
from dswitch.store.schema import WORK, Field

BATCH = 2**13  # paths that are handled at once, so that their arrays stay in the processor's cache
_RESERVOIR = 32  # batches


class Samples:
    def __init__(self, walker: Walker, seed: int, paths: int) -> None:
        self.walker, self.seed = walker, seed
        motion, d = walker.dynamics.motions[0], len(walker.dynamics.origin)
        self.gaussian = motion.gaussian and not motion.limited.any()
        self._batches = 0 if self.gaussian else min(math.ceil(paths / BATCH), _RESERVOIR)
        shape = (walker.dates + 1, d, self._batches * BATCH)
        self.field = Field(f"{WORK}/reservoir", ("date", "axis", "path"), shape, (1, d, BATCH))
        self._reservoir: Any = None
        self.laws = _laws(walker) if self.gaussian else []

    def prepare(self, run: Run, stage: str) -> None:
        if self.gaussian:
            return
        stage, done = f"{stage}, reservoir", run.position(f"{stage}, reservoir")
        if not done:
            run.workspace.drop(self.field.name)
        self._reservoir = run.workspace.array(self.field)
        if not done:
            run.executor.map(_fill, self, range(self._batches))
            run.checkpoint(stage, True)

    def draw(self, k: int, batch: int, size: int, rng: np.random.Generator) -> np.ndarray:
        if self.gaussian:
            mean, factor = self.laws[k]
            return affine(factor, rng.standard_normal((factor.shape[1], size)), mean)
        firsts = (np.arange(batch, batch + math.ceil(size / BATCH)) % self._batches * BATCH).tolist()
        return np.hstack([self._reservoir[k, :, first : first + BATCH] for first in firsts])[:, :size].copy()

    def pilot(self, size: int = 512) -> dict[float, np.ndarray]:
        """A few points at up to three dates, for planning. They do not depend on the seed."""
        walker, rng = self.walker, stream(0, "pilot")
        dates = sorted({max(walker.dates * share // 4, 1) for share in (1, 2, 4)})
        if self.gaussian:
            return {walker.time(k): checked(self.draw(k, 0, size, rng), walker) for k in dates}
        y, found = walker.start(size), dict[float, np.ndarray]()
        for k in range(walker.dates):
            y = checked(walker.move(k, y, walker.noise(rng, size)), walker)
            found |= {walker.time(k + 1): y} if k + 1 in dates else {}
        return found


def checked(y: np.ndarray, walker: Walker) -> np.ndarray:
    limit = np.where(walker.dynamics.log, 300, 1e100)
    if not (fine := np.abs(y).max(axis=1) < limit).all():
        raise InputError(
            f"state.{walker.dynamics.problem.state_names[int(fine.argmin())]}: "
            "its paths grow without bound. Check "
            "the signs and units of its drift and volatility, set a min and a max, or raise method.steps."
        )
    return y


def _fill(samples: Samples, batch: int) -> None:
    walker, rng = samples.walker, stream(samples.seed, "reservoir", batch)
    y = walker.start(BATCH)
    for k in range(walker.dates + 1):
        samples._reservoir[k, :, batch * BATCH : (batch + 1) * BATCH] = y
        if k < walker.dates:
            y = checked(walker.move(k, y, walker.noise(rng, BATCH)), walker)


def _laws(walker: Walker) -> list[tuple[np.ndarray, np.ndarray]]:
    """The mean and a root of the covariance at each date."""
    motion, mean = walker.dynamics.motions[0], walker.dynamics.origin
    covariance = np.zeros((len(mean),) * 2)
    laws = [(mean, covariance[:, :0])]
    for k in range(walker.dates):
        for part in range(walker.parts):
            matrix, shift, noise = motion.law(
                walker.time(k) + part * walker.step_length(k), walker.step_length(k)
            )
            mean = (matrix * mean).sum(axis=1) + shift
            covariance = affine(matrix, affine(matrix, covariance).T) + noise
        factor = root(covariance)
        laws.append((mean, factor[:, np.diag(factor) > 0]))
    return laws
