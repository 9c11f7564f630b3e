"""How one lattice is cut into chunks, blocks and stretches of steps, and what that costs."""

import itertools
import math
from functools import cached_property

import numpy as np

from dswitch.markovian.kinks import MARGIN
from dswitch.markovian.scheme import Scheme
from dswitch.methods import Markovian
from dswitch.runtime.executor import Resources
from dswitch.runtime.run import PROCESS_BYTES, Needs
from dswitch.store.schema import WORK, Field

Shape = tuple[int, ...]

_CHUNK_VALUES = 2**20  # or runs of weights, of 36 bytes each
_BLOCK_VALUES = 2**24  # larger blocks are no faster
_TASK_WORK = 5e4  # scheduling one task, on threads
_SPLIT_WORK = 2**19  # a step with less work than this is faster in one task
_SAVED_BYTES = 2**30
_STRETCH_WORK = 1e9  # for each thread: several seconds
_STRETCH_TASKS = 20_000


class Layout:
    """The store's chunks depend on the problem and the method alone, so a run can resume on any cluster.

    A task steps a block of whole chunks, whose size suits the cluster. It changes no bit of the result.
    """

    def __init__(self, scheme: Scheme, method: Markovian, sample: np.ndarray) -> None:
        self.scheme, self._method, self._sample = scheme, method, sample
        self.shape, self.modes = scheme.lattice.shape, len(scheme.modes)
        self._points, self._regimes = scheme.lattice.size, len(scheme.dynamics.problem.regimes)
        self._weights = sum(step.entries for step in scheme.transitions)
        # Work is counted in updates of one value by the fast step, which take about 5 ns.
        rebuilt = sum(
            step.entries * 5 * (1 + len(self.shape)) for step in scheme.transitions if step.motion.timed
        )
        timed = 6 * self._regimes * scheme.dynamics.clock.timed * scheme.parts
        self.step_work = self._points * (
            self.modes + self._weights * (1 + self.modes / 4) / 3 + rebuilt + timed
        )
        self.work = (self.step_work + 4000 * (1 + timed + 8 * scheme.time_dependent)) * scheme.steps
        # A long step has wide bands, which take time to build and to apply.
        spreads = np.max([motion.spread for motion in scheme.dynamics.motions], axis=0) * math.sqrt(scheme.h)
        bands = np.minimum(10 * spreads / scheme.lattice.spacings, self.shape)
        self.work += self._points * self.modes * bands.sum() / 30 * scheme.steps
        self.work += (
            scheme.parts * 8 * (bands * self.shape).sum() * (scheme.steps if scheme.time_dependent else 1)
        )
        self.work += (scheme.parts - 1) * (self._points * self._regimes + 2e5)
        if sharp := scheme.survey.costs:
            self.work += scheme.dates * (2e5 + 1000 * self.modes * self._points / self.shape[sharp.axes[0]])
        self.chunk = self._cut()
        self.chunks = self.count(self.chunk)
        self._blocks: dict[Resources, Shape] = {}

    def count(self, block: Shape) -> int:
        return math.prod(-(-size // step) for size, step in zip(self.shape, block, strict=True))

    def block(self, resources: Resources) -> Shape:
        """The fastest block that leaves the workers room. Large ones have less halo, and small ones
        occupy more threads."""
        if self.chunks == 1 or self._method.chunk:
            return self.chunk
        if resources not in self._blocks:
            lengths = (
                sorted({min(step * -(-size // (step * parts)), size) for parts in range(1, size // step + 2)})
                for size, step in zip(self.shape, self.chunk, strict=True)
            )
            fitting = (
                block
                for block in itertools.product(*lengths)
                if math.prod(block) * max(self.modes, self._weights) <= _BLOCK_VALUES
                and self._busy_bytes(block, resources) <= min(0.5 * resources.memory, _spare(resources, 0.7))
            )
            self._blocks[resources] = min(
                (self.chunk, *fitting), key=lambda block: self._step_time(block, resources)
            )
        return self._blocks[resources]

    @cached_property
    def saved(self) -> dict[int, int]:
        """For each step that is saved, its index in the result."""
        dates = self.scheme.dates
        count = min(self._method.save or max(_SAVED_BYTES // self._date_bytes, 2), dates + 1)
        chosen = np.rint(np.linspace(0, dates, count)).astype(int) * (self.scheme.steps // dates)
        return {k: i for i, k in enumerate(chosen.tolist())}

    def fields(self) -> list[Field]:
        states, dates = tuple(self.scheme.dynamics.problem.state_names), len(self.saved)
        together = 1 if self.chunks > 1 else max(2**19 // (self._points * self.modes), 1)
        return [
            Field(name, ("time", dim, *states), (dates, n, *self.shape), (together, n, *self.chunk), dtype)
            for name, dim, n, dtype in (
                ("value", "regime", self._regimes, "float64"),
                ("policy", "regime", self._regimes, "int16"),
                ("solver_continuation", "solver_mode", self.modes, "float64"),
            )
        ]

    def checkpoint(self, k: int) -> Field:
        # Smaller than a block, so that a neighbour reads little more than its halo.
        halves = (
            step // 2 if step < size and step % 2 == 0 and step >= 8 else step
            for step, size in zip(self.chunk, self.shape, strict=True)
        )
        dims = tuple(f"axis_{a}" for a in range(1 + len(self.shape)))
        return Field(f"{WORK}/step-{k}", dims, (self.modes, *self.shape), (self.modes, *halves))

    def stretch(self, resources: Resources) -> int:
        """Steps from one checkpoint to the next."""
        block = self.block(resources)
        if self._streams(block, resources):
            return 1
        threads = min(resources.workers * resources.threads, self.count(block))
        steps = max(int(_STRETCH_WORK * threads * self.scheme.steps / self.work), 16)
        tasks = self.count(block) * 3 ** sum(
            step < size for step, size in zip(block, self.shape, strict=True)
        )
        return max(min(self._method.checkpoint or steps, _STRETCH_TASKS // tasks), 1)

    def needs(self, resources: Resources) -> Needs:
        block = self.block(resources)
        alone = self.count(block) == 1
        held = 0 if alone or self._streams(block, resources) else self._held_bytes / resources.workers
        memory = PROCESS_BYTES + self._busy_bytes(block, resources) + held
        return Needs(memory, len(self.saved) * self._date_bytes + 16 * self.modes * self._points)

    def _streams(self, block: Shape, resources: Resources) -> bool:
        """Whether the workers cannot hold a slice between them, so that each step goes through the store."""
        spare = _spare(resources, 0.6) - self._busy_bytes(block, resources)
        return self.count(block) > 1 and self._held_bytes / resources.workers > spare

    def _step_time(self, block: Shape, resources: Resources) -> float:
        """Roughly, and in units of work. Bands go over the halo in half of their passes; weights do not."""
        blocks, share = self.count(block), 0.05 if self._weights else 0.5
        points = (1 - share) * self._grown(block, MARGIN) + share * self._grown(block, self._halo)
        rounds = -(-blocks // (resources.workers * resources.threads))
        work = rounds * points * self.step_work / self._points * (3 if self._streams(block, resources) else 1)
        # Between workers a task costs more to schedule, and there are tasks for the halos too.
        return work + blocks * _TASK_WORK * (1 if resources.workers == 1 else 10)

    def _grown(self, block: Shape, by: int | np.ndarray) -> float:
        """The points of the largest block with a margin. On an axis that is cut once, it has one side."""
        sides = np.where(2 * np.array(block) < self.shape, 2, 1)
        return float(np.minimum(block + sides * by, self.shape).prod(dtype=float))

    @property
    def _date_bytes(self) -> int:
        return self._points * (10 * self._regimes + 8 * self.modes)

    @property
    def _held_bytes(self) -> float:
        """Two and a half slices, the rewards, and the weights."""
        return self._points * (30 * self.modes + 36 * self._weights)

    def _busy_bytes(self, block: Shape, resources: Resources) -> float:
        """What one worker's running tasks take."""
        halo = self._halo if self.chunks > 1 or max(self.shape) > 2000 else np.array(self.shape)
        bands = (
            24 * float((np.minimum(2 * halo, self.shape) * self.shape).sum()) * len(self.scheme.transitions)
        )
        # In the window: the values, two buffers and a profit. In the block: its results, and their
        # copies for the store.
        return min(resources.threads, self.count(block)) * (
            self._grown(block, halo) * 8 * (self.modes + 4)
            + self._grown(block, MARGIN) * (66 * self.modes + 36 * self._weights)
            + bands * (not self._weights)
        )

    @cached_property
    def _halo(self) -> np.ndarray:
        """About how many points a step reaches on each axis."""
        scheme, reach = self.scheme, np.zeros(len(self.shape))
        for step in scheme.transitions:
            for t in scheme.dynamics.clock.probes()[::4]:
                drift, volatility = step.motion.coefficients([(t, 1.0)], self._sample)
                # Correlated noise is smoothed in several directions, and their reaches add up.
                least = step.smoothing(min(t, scheme.time(scheme.steps - 1))) * scheme.lattice.spacings
                moves = [
                    np.max(np.abs(b) * scheme.h + np.maximum(6 * np.abs(s) * math.sqrt(scheme.h), smoothed))
                    for b, s, smoothed in zip(drift, volatility, least, strict=True)
                ]
                reach = np.maximum(reach, moves)
        return np.ceil(reach / scheme.lattice.spacings) + 3 + MARGIN

    def _cut(self) -> Shape:
        """Cut the leading axes, each time the one whose pieces are longest for their halo."""
        most = _CHUNK_VALUES // max(self.modes, self._weights)
        if self.step_work >= _SPLIT_WORK:
            most = min(most, self._points - 1)
        most = self._method.chunk or most
        shape, counts = np.array(self.shape, dtype=float), np.ones(len(self.shape))
        if self._points <= most:
            return self.shape
        while (chunk := np.ceil(shape / counts)).prod() > most and (chunk[:-1] > 1).any():
            a = np.argmax(np.where(chunk > 1, chunk / self._halo, 0)[:-1])
            counts[a] += max(counts[a] // 8, 1 if counts[a] == 1 else 2)
        chunk = np.where(
            (chunk >= 16) & (chunk < shape) & (not self._method.chunk), 4 * np.ceil(chunk / 4), chunk
        )
        return tuple(int(n) for n in chunk)


def _spare(resources: Resources, share: float) -> float:
    """Dask spills to disk at 0.6 of a worker's memory, and pauses it at 0.8."""
    return share * resources.memory - PROCESS_BYTES
