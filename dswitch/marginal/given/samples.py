"""The user's paths, copied once into the workspace in the order in which a tree reads them: by date."""

import itertools
import math

import numpy as np

from dswitch.marginal.given.dates import Dates
from dswitch.paths.given.path_set import PathSet
from dswitch.paths.samples import BATCH, PILOT_PATHS, Samples, Transitions, pilot_dates
from dswitch.paths.sources import Interval
from dswitch.paths.walker import Arrival, Walker
from dswitch.process.points import Points
from dswitch.runtime.run import Run, Stage
from dswitch.runtime.stretches import run_in_stretches
from dswitch.store.schema import WORK, Field
from dswitch.store.workspace import Array

_CHUNK_VALUES, _READ_VALUES = 2**15, 2**22  # in a chunk of the copy, and in one read of the source
_STRETCH_VALUES = 2**24  # that each thread copies between checkpoints


class Copy:
    """A run of the paths, by (time, axis, path). Each batch of BATCH paths has chunks of its own."""

    _array: Array  # once it is filled

    def __init__(self, name: str, dates: Dates, axes: int, paths: range) -> None:
        self.dates, self.paths = dates, paths
        shape, width = (len(dates.times), axes, len(paths)), axes * min(len(paths), BATCH)
        chunks = (max(_CHUNK_VALUES // width, 1), axes, BATCH)
        self.field = Field(f"{WORK}/{name}-paths", ("time", "axis", "path"), shape, chunks)

    def fill(self, source: PathSet, run: Run) -> None:
        """Do what is left of the copying, on the workers. They check every value."""
        batches = [self.paths[first : first + BATCH] for first in range(0, len(self.paths), BATCH)]
        stage = Stage(f"a copy of {self.field.name}", "given paths", range(len(batches)), (self.field.name,))

        def length() -> int:
            resources, values = run.executor.resources, math.prod(self.field.shape[:2]) * BATCH
            threads = resources.workers * resources.threads
            # Paths in the client's memory go to the workers with their tasks.
            share = _STRETCH_VALUES * (threads if source.store else 1)
            return max(share // values, threads if source.store else 1)

        def work(numbers: range) -> None:
            self._array = run.workspace.array(self.field)
            run.executor.map(Copy._copy, self, [source.part(batches[number]) for number in numbers])

        run_in_stretches(run, stage, length, work)
        self._array = run.workspace.array(self.field)

    def at(self, k: int, paths: slice) -> np.ndarray:
        """The points (axis, path) at date k."""
        return np.array(self._array[self.dates.rows[k], :, paths])

    def follow(self, walker: Walker, k: int, before: Points, paths: slice, record: bool = False) -> Arrival:
        """From date k to the next. Profit is integrated through every time that is given."""
        first, last = self.dates.rows[k : k + 2]
        arrival, times = walker.nothing_earned(k, before, 1, before.shape[0]), self.dates.times
        rows = range(first + 1 if walker.dynamics.problem.has_profit else last, last + 1)
        together = max(_READ_VALUES // (before.shape[0] * self.field.shape[1]), 1)
        blocks = (self._array[i : min(i + together, last + 1), :, paths] for i in rows[::together])
        for row, y in zip(rows, itertools.chain.from_iterable(blocks), strict=True):
            after = Points(walker.dynamics, np.array(y), record and row == last)
            walker.earn(
                arrival, k, float(times[row - 1]), float(times[row] - times[row - 1]), before, after, 0
            )
            before = after
        return arrival._replace(points=before)

    def _copy(self, part: PathSet) -> None:
        part, (count, axes, _), chunk = part.opened(), self.field.shape, self.field.chunks[0]
        together = chunk * max(_READ_VALUES // (chunk * axes * len(part.paths)), 1)
        own = slice(part.paths.start - self.paths.start, part.paths.stop - self.paths.start)
        for first in range(0, count, together):
            last = min(first + together, count)
            self._array[first:last, :, own] = part.read(
                slice(self.dates.first + first, self.dates.first + last)
            )


class CopiedPaths:
    """`sources.PathSource` for a shard of a copy. Switches are made on every `stride`-th date."""

    def __init__(self, walker: Walker, copy: Copy, paths: slice, stride: int = 1) -> None:
        self._walker, self._copy, self._paths, self._stride = walker, copy, paths, stride

    def start(self) -> np.ndarray:
        return self._copy.at(0, self._paths)

    def may_switch(self, k: int) -> bool:
        return k % self._stride == 0 or k == self._walker.dates

    def advance(self, k: int, points: Points, regime: np.ndarray) -> Interval:
        arrival = self._copy.follow(self._walker, k, points, self._paths)
        by_level = None if arrival.by_level is None else arrival.by_level[:, 0]
        return Interval(np.asarray(arrival.points.y), arrival.earned[:, 0], by_level=by_level)


class GivenSamples(Samples):
    """Each path is one sample of each transition. It does not hold the source, since it goes to workers."""

    def __init__(self, walker: Walker, seed: int, fitted: Copy, pilot: dict[float, np.ndarray]) -> None:
        super().__init__(walker, seed)
        self._fitted, self._pilot = fitted, pilot

    def prepare(self, run: Run) -> None:
        """The plan has filled the copy."""

    def draw(self, k: int, batch: int, size: int, rng: np.random.Generator) -> np.ndarray:
        count = len(self._fitted.paths)
        first = max(min(batch * BATCH, count - size), 0)
        y = self._fitted.at(k, slice(first, first + size))
        return np.ascontiguousarray(y[:, np.arange(size) % y.shape[1]])

    def normal_law(self, k: int) -> None:
        return None

    def pilot(self) -> dict[float, np.ndarray]:
        return self._pilot

    def transitions(self, k: int, batch: int, size: int, rng: np.random.Generator) -> Transitions:
        paths = slice(batch * BATCH, batch * BATCH + size)
        points = Points(self.walker.dynamics, self._fitted.at(k, paths), record_kink_arguments=True)
        arrival = self._fitted.follow(self.walker, k, points, paths, record=True)
        return Transitions(points, arrival, np.ones((1, size)))


def pilot_of(source: PathSet, dates: Dates) -> dict[float, np.ndarray]:
    """The first few paths on the pilot's dates, for planning."""
    few = source.part(source.paths[:PILOT_PATHS]).opened()
    rows = [dates.rows[k] for k in pilot_dates(dates.timeline.steps)]
    return {float(dates.times[i]): few.read(slice(dates.first + i, dates.first + i + 1))[0] for i in rows}
