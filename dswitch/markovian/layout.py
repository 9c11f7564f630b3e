"""How one lattice is cut into chunks and stretches of steps, and what that costs."""

import math
from functools import cached_property

import numpy as np

from dswitch.cluster.executor import Resources
from dswitch.markovian.kinks import MARGIN
from dswitch.markovian.lattice import Box, chunks_meeting
from dswitch.markovian.step import Scheme
from dswitch.methods import Markovian
from dswitch.run import PROCESS_BYTES, Needs
from dswitch.store.schema import WORK, Field

_BLOCK_VALUES = 2**22  # some 30 ms of work, against about 1 ms of scheduling
_BLOCK_WEIGHTS = 2**22  # runs of them, of 36 bytes each
_SPLIT_WORK = 2**19  # a step with less work than this is faster in one task
_SAVED_BYTES = 2**30
_STRETCH_WORK = 1e9  # for each thread: several seconds
_STRETCH_TASKS = 20_000


class Layout:
    """Chunks depend on the problem and the method alone, so a run can resume on any cluster."""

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
        self.work = (self.step_work + 4000 * (1 + timed + 8 * scheme.moving)) * scheme.steps
        # A long step has wide bands, which take time to build and to apply.
        spreads = np.max([motion.spread for motion in scheme.dynamics.motions], axis=0) * math.sqrt(scheme.h)
        bands = np.minimum(10 * spreads / scheme.lattice.spacings, self.shape)
        self.work += self._points * self.modes * bands.sum() / 30 * scheme.steps
        self.work += scheme.parts * 8 * (bands * self.shape).sum() * (scheme.steps if scheme.moving else 1)
        self.work += (scheme.parts - 1) * (self._points * self._regimes + 2e5)
        self.work += (
            scheme.jumping * scheme.dates * (2e5 + 1000 * self.modes * self._points / max(self.shape))
        )
        self.chunk = self._cut()

    @property
    def blocks(self) -> int:
        return math.prod(-(-size // step) for size, step in zip(self.shape, self.chunk, strict=True))

    @property
    def boxes(self) -> list[Box]:
        return chunks_meeting(self.scheme.lattice.whole, self.chunk, self.shape)

    @cached_property
    def saved(self) -> dict[int, int]:
        """For each step that is saved, its index in the result."""
        dates = self.scheme.dates
        count = min(self._method.save or max(_SAVED_BYTES // self._date_bytes, 2), dates + 1)
        chosen = np.rint(np.linspace(0, dates, count)).astype(int) * (self.scheme.steps // dates)
        return {k: i for i, k in enumerate(chosen.tolist())}

    def fields(self) -> list[Field]:
        states, dates = tuple(self.scheme.dynamics.problem.state_names), len(self.saved)
        together = 1 if self.blocks > 1 else max(2**19 // (self._points * self.modes), 1)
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
        quarters = (
            step // 4 if step < size and step % 4 == 0 and step >= 16 else step
            for step, size in zip(self.chunk, self.shape, strict=True)
        )
        dims = tuple(f"axis_{a}" for a in range(1 + len(self.shape)))
        return Field(f"{WORK}/step-{k}", dims, (self.modes, *self.shape), (self.modes, *quarters))

    def streams(self, resources: Resources) -> bool:
        """Whether the workers cannot hold a slice between them, so that each step goes through the store."""
        spare = 0.6 * resources.memory - PROCESS_BYTES - resources.threads * self._task_bytes
        return self.blocks > 1 and self._held_bytes / resources.workers > spare

    def stretch(self, resources: Resources) -> int:
        """Steps from one checkpoint to the next."""
        if self.streams(resources):
            return 1
        threads = min(resources.workers * resources.threads, self.blocks)
        steps = max(int(_STRETCH_WORK * threads * self.scheme.steps / self.work), 16)
        tasks = self.blocks * 3 ** sum(step < size for step, size in zip(self.chunk, self.shape, strict=True))
        return max(min(self._method.checkpoint or steps, _STRETCH_TASKS // tasks), 1)

    def needs(self, resources: Resources) -> Needs:
        held = 0 if self.blocks == 1 or self.streams(resources) else self._held_bytes / resources.workers
        memory = PROCESS_BYTES + min(resources.threads, self.blocks) * self._task_bytes + held
        return Needs(memory, len(self.saved) * self._date_bytes + 16 * self.modes * self._points)

    @property
    def _date_bytes(self) -> int:
        return self._points * (10 * self._regimes + 8 * self.modes)

    @property
    def _held_bytes(self) -> float:
        """Two and a half slices, the rewards, and the weights."""
        return self._points * (30 * self.modes + 36 * self._weights)

    @cached_property
    def _task_bytes(self) -> float:
        halo = self._halo if self.blocks > 1 or max(self.shape) > 2000 else np.array(self.shape)
        wide = math.prod(
            min(step + 2 * MARGIN, size) for step, size in zip(self.chunk, self.shape, strict=True)
        )
        window = float(np.minimum(np.array(self.chunk) + 2 * halo, self.shape).prod())
        bands = (
            24 * float((np.minimum(2 * halo, self.shape) * self.shape).sum()) * len(self.scheme.transitions)
        )
        # In the window: the values, two buffers and a profit. In the block: its results, and their
        # copies for the store.
        return (
            window * 8 * (self.modes + 4)
            + wide * (66 * self.modes + 36 * self._weights)
            + bands * (not self._weights)
        )

    @cached_property
    def _halo(self) -> np.ndarray:
        """About how many points a step reaches on each axis."""
        scheme, reach = self.scheme, np.zeros(len(self.shape))
        for motion in scheme.dynamics.motions:
            for t in scheme.dynamics.clock.probes()[::4]:
                drift, volatility = motion.coefficients([(t, 1.0)], self._sample)
                moves = [
                    np.max(np.abs(b) * scheme.h + 6 * np.abs(s) * math.sqrt(scheme.h))
                    for b, s in zip(drift, volatility, strict=True)
                ]
                reach = np.maximum(reach, moves)
        return np.ceil(reach / scheme.lattice.spacings) + 3 + MARGIN

    def _cut(self) -> tuple[int, ...]:
        """Cut the leading axes, each time the one whose pieces are longest for their halo."""
        most = min(_BLOCK_VALUES // self.modes, _BLOCK_WEIGHTS // max(self._weights, 1))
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
