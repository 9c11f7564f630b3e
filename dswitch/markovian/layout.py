"""How one lattice is cut into chunks, blocks and stretches of steps, and what that costs."""

import itertools
import math
from functools import cached_property

import numpy as np

from dswitch.markovian.kinks import MARGIN
from dswitch.markovian.lattice import Shape
from dswitch.markovian.scheme import Scheme
from dswitch.markovian.team.planning import Planner, TeamPlan
from dswitch.markovian.weights import QUINTIC
from dswitch.methods import Markovian
from dswitch.runtime.capacity import PROCESS_BYTES, Capacity, Footprint
from dswitch.runtime.executor import Resources, machine_memory
from dswitch.store.schema import WORK, Field, choice_field

_CHUNK_VALUES = 2**20  # or runs of weights
_BLOCK_VALUES = 2**24  # larger blocks are no faster
_DATES_TOGETHER_VALUES = 2**19  # small dates share a chunk, up to this
_SAVED_BYTES = 2**30
EVERY_DATE = "solver_every_date"
# It may take so many bytes, or as many as the saved dates; and this share of the free disk or memory.
_EVERY_DATE_BYTES, _EVERY_DATE_SHARE = 2**34, 1 / 3
_TEAM_STRETCH_SECONDS = 15
_STRETCH_TASKS, _LEAST_STRETCH = 20_000, 16

# Work is counted in updates of one value by the fast step, which take about 5 ns. These are measured.
_TASK_WORK = 5e4  # scheduling one task, on threads
_REMOTE_TASKS = 10  # times as much between workers, where there are tasks for the halos too
_SPLIT_WORK = 2**19  # a step with less work than this is faster in one task
_STRETCH_WORK = 1e9  # for each thread: several seconds
_STEP_WORK = 4000  # Python's share of one step
_REBUILDING_STEP = 8  # times as much more, if the step builds its passes
_PROFIT_WORK = 6  # evaluating a profit that changes with time, at one point
_WEIGHT_WORK = 5  # making one run of weights, on one axis
_BAND_WEIGHTS = 30  # weights of a band matrix that are applied in one unit
_BAND_WORK = 8  # making one of them
_BAND_DEVIATIONS = 10  # how wide a band is
_PRODUCT_WORK = 0.2  # the few products that make a jump's dense matrix, for each cube of its size
_SET_UP_WORK = 2e5  # one more chain, or one date's search for a cost's jumps
_AVERAGE_WORK = 1000  # averaging one mode's switch around the jumps of one line
_STREAMING = 3  # times the work, when each step goes through the store

_RUN_BYTES = 36  # one run of weights
_HELD_BYTES = 30  # for each value that a worker keeps: two and a half slices, and the profits
_BUSY_BYTES = 66  # for each value of a running block: its results, and their copies for the store
_BAND_BYTES = 24  # for each weight, while a band is built
_REACH = 6  # deviations of one step
# Shares of a worker's memory. Dask spills to disk at 0.6, and pauses the worker at 0.8.
_SPILL_SHARE, _BLOCKS_SHARE, _TASKS_SHARE = 0.6, 0.7, 0.5


class Layout:
    """The store's chunks depend on the problem and the method alone, so a run can resume on any cluster.

    A team steps the lattice if it can (`team`). Otherwise a task steps a block of whole chunks. Both suit
    the cluster, and change no bit of the result.

    Attributes:
        stepped: The scheme on the lattice where expectations are taken. A `CoarseLayout` has another.
        ratios: How many times the spacing that lattice has, on each axis.
        coarse_error: What that may add to the error, relative to the value.
    """

    def __init__(self, scheme: Scheme, method: Markovian, sample: np.ndarray) -> None:
        self.scheme, self._method, self._sample = scheme, method, sample
        self.shape, self.modes = scheme.lattice.shape, len(scheme.modes)
        self._points, self._regimes = scheme.lattice.size, len(scheme.dynamics.problem.regimes)
        self._weights = sum(step.entries for step in scheme.transitions)
        self.step_work, self.work = self._count_work()
        self.chunk = self._cut()
        self.chunks = self.count(self.chunk)
        self.stepped, self.stepped_chunk = scheme, self.chunk
        self.ratios, self.coarse_error = (1,) * len(self.shape), 0.0
        # A checkpoint's chunks are smaller than a block, so a neighbour reads little but its halo.
        self.checkpoint_chunk = tuple(
            step // 2 if step < size and step % 2 == 0 and step >= 8 else step
            for step, size in zip(self.chunk, self.shape, strict=True)
        )
        self._blocks: dict[Resources, Shape] = {}
        self._planners: dict[Shape, Planner] = {}

    def __str__(self) -> str:
        sizes = " x ".join(map(str, self.shape))
        return f"a lattice of {sizes} points, {self.modes} modes and {self.scheme.steps} steps"

    def check(self, capacity: Capacity, advice: str) -> Footprint:
        footprint = self.footprint(capacity.resources)
        if error := footprint.shortfall(capacity, str(self), advice):
            raise error
        kept = self.every_date(capacity)
        return footprint._replace(result=footprint.result + (8 * math.prod(kept.shape) if kept else 0))

    def team(self, resources: Resources, saves: bool = True) -> TeamPlan | None:
        """The team that steps the lattice, if one can. One that saves no fields may be cut finer."""
        planner = self.planner(saves, resources)
        return None if planner is None else planner.plan(resources)

    def planner(self, saves: bool, resources: Resources) -> Planner | None:
        is_one_core = resources.workers * resources.threads == 1
        is_one_block = is_one_core and self._points * self.modes <= _BLOCK_VALUES
        if self.chunks == 1 or (is_one_block and self.block(resources) == self.shape) or not self._separable:
            return None
        unit = self.chunk if saves else self.checkpoint_chunk
        return self._planners.setdefault(unit, Planner(self.scheme, unit))

    def count(self, block: Shape) -> int:
        """How many blocks of this size cover the lattice."""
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
                and self._busy_bytes(block, resources)
                <= min(_TASKS_SHARE * resources.memory, _spare(resources, _BLOCKS_SHARE))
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

    @property
    def dates_per_chunk(self) -> int:
        return 1 if self.chunks > 1 else max(_DATES_TOGETHER_VALUES // (self._points * self.modes), 1)

    def fields(self) -> list[Field]:
        states, dates = tuple(self.scheme.dynamics.problem.state_names), len(self.saved)
        together, control = self.dates_per_chunk, self.scheme.control
        dims, rows = ("time", *control.saved_dims, *states), control.saved_dims.values()
        shape, chunks = (dates, *rows, *self.shape), (together, *rows, *self.chunk)
        return [
            *(choice_field(name, dims, shape, chunks) for name in control.saved_names),
            Field(
                "solver_continuation",
                ("time", "solver_mode", *states),
                (dates, self.modes, *self.shape),
                (together, self.modes, *self.chunk),
            ),
        ]

    def every_date(self, capacity: Capacity) -> Field | None:
        """For the policy tools: C at every decision date, if `fields` lack some by default, and it fits."""
        dates, shape = self.scheme.dates, self.stepped.lattice.shape
        size, saved = 8 * dates * self.modes * math.prod(shape), len(self.saved) * self._date_bytes
        room = machine_memory() if capacity.disk is None else capacity.disk
        if self._method.save or len(self.saved) > dates or self._method.scheme == "paper":
            return None
        if self.scheme.dynamics.problem.stock:  # whose policy is found again on a smaller lattice
            return None
        if size > min(max(_EVERY_DATE_BYTES, saved), _EVERY_DATE_SHARE * (room - saved)):
            return None
        dims = every_date_dims(len(shape))
        return Field(EVERY_DATE, dims, (dates, self.modes, *shape), (1, self.modes, *self.stepped_chunk))

    def checkpoint(self, prefix: str, k: int) -> Field:
        """The values at step k."""
        dims = tuple(f"axis_{a}" for a in range(1 + len(self.shape)))
        shape, chunks = (self.modes, *self.stepped.lattice.shape), (self.modes, *self.checkpoint_chunk)
        return Field(f"{WORK}/{prefix}-step-{k}", dims, shape, chunks)

    def stretch(self, resources: Resources, saves: bool = True) -> int:
        """Steps from one checkpoint to the next."""
        if (team := self.team(resources, saves)) is None:
            return self.stretch_without_team(resources)
        return self._method.checkpoint or max(int(_TEAM_STRETCH_SECONDS / team.step.seconds), _LEAST_STRETCH)

    def stretch_without_team(self, resources: Resources) -> int:
        block = self.block(resources)
        if self._streams(block, resources):
            return 1
        threads = min(resources.workers * resources.threads, self.count(block))
        steps = max(int(_STRETCH_WORK * threads * self.scheme.steps / self.work), _LEAST_STRETCH)
        tasks = self.count(block) * 3 ** sum(
            step < size for step, size in zip(block, self.shape, strict=True)
        )
        return max(min(self._method.checkpoint or steps, _STRETCH_TASKS // tasks), 1)

    def footprint(self, resources: Resources) -> Footprint:
        team = self.team(resources)
        memory = self.memory_without_team(resources) if team is None else team.memory
        checkpoints = 16 * self.modes * self.stepped.lattice.size
        return Footprint(memory, len(self.saved) * self._date_bytes + checkpoints)

    def memory_without_team(self, resources: Resources) -> float:
        block = self.block(resources)
        alone = self.count(block) == 1
        held = 0 if alone or self._streams(block, resources) else self._held_bytes / resources.workers
        return PROCESS_BYTES + self._busy_bytes(block, resources) + held

    def blocks_without_team(self, resources: Resources) -> tuple[Shape, bool]:
        """The size of a step's blocks on the stepped lattice, and whether they go through the store."""
        block = self.block(resources)
        return block, self._streams(block, resources)

    @property
    def halo(self) -> np.ndarray:
        """About how many points of the stepped lattice a step reaches on each axis."""
        return np.asarray(np.ceil(self._halo / self.ratios), int)

    @property
    def saved_bytes(self) -> int:
        return len(self.saved) * self._date_bytes

    @cached_property
    def _separable(self) -> bool:
        return self.scheme.separable()

    def _count_work(self) -> tuple[float, float]:
        """The work of one step that blocks can share, and the work of the whole solve."""
        scheme, points, modes = self.scheme, self._points, self.modes
        rebuilt = sum(step.entries for step in scheme.transitions if step.motion.time_dependent)
        profits = _PROFIT_WORK * self._regimes * scheme.parts if scheme.dynamics.clock.time_dependent else 0
        weights = self._weights * (1 + modes / 4) / 3  # each run is read once, and applied to every mode
        step = points * (modes + weights + _WEIGHT_WORK * rebuilt * (1 + len(self.shape)) + profits)
        python = _STEP_WORK * (1 + profits + (_REBUILDING_STEP if scheme.time_dependent else 0))
        work = (step + python) * scheme.steps
        # A long step has wide bands, which take time to build and to apply.
        deviations = np.max([motion.spread for motion in scheme.dynamics.motions], axis=0) * math.sqrt(
            scheme.h
        )
        bands = np.minimum(_BAND_DEVIATIONS * deviations / scheme.lattice.spacings, self.shape)
        if (
            jumping := scheme.dynamics.jumps.moved
        ).any():  # whose bands are full, and made by matrix products
            bands = np.where(jumping, self.shape, bands)
            work += scheme.parts * _PRODUCT_WORK * (bands[jumping] ** 3).sum()
        work += points * modes * bands.sum() / _BAND_WEIGHTS * scheme.steps
        work += (
            scheme.parts
            * _BAND_WORK
            * (bands * self.shape).sum()
            * (scheme.steps if scheme.time_dependent else 1)
        )
        work += (scheme.parts - 1) * (points * self._regimes + _SET_UP_WORK)
        if sharp := scheme.survey.costs:
            work += scheme.dates * (_SET_UP_WORK + _AVERAGE_WORK * modes * points / self.shape[sharp.axes[0]])
        return step, work

    def _streams(self, block: Shape, resources: Resources) -> bool:
        """Whether the workers cannot hold a slice between them, so that each step goes through the store."""
        spare = _spare(resources, _SPILL_SHARE) - self._busy_bytes(block, resources)
        return self.count(block) > 1 and self._held_bytes / resources.workers > spare

    def _step_time(self, block: Shape, resources: Resources) -> float:
        """Roughly, and in units of work. Bands go over the halo in half of their passes; weights do not."""
        blocks, share = self.count(block), 0.05 if self._weights else 0.5
        points = (1 - share) * self._grown(block, MARGIN) + share * self._grown(block, self._halo)
        rounds = -(-blocks // (resources.workers * resources.threads))
        work = (
            rounds
            * points
            * self.step_work
            / self._points
            * (_STREAMING if self._streams(block, resources) else 1)
        )
        return work + blocks * _TASK_WORK * (1 if resources.workers == 1 else _REMOTE_TASKS)

    def _grown(self, block: Shape, by: int | np.ndarray) -> float:
        """The points of the largest block with a margin. On an axis that is cut once, it has one side."""
        sides = np.where(2 * np.array(block) < self.shape, 2, 1)
        return float(np.minimum(block + sides * by, self.shape).prod(dtype=float))

    @property
    def _date_bytes(self) -> int:
        """A value, a policy and any move for each regime and level, and a continuation value for
        each mode."""
        control = self.scheme.control
        each = 8 * len(control.saved_names) - 6
        return self._points * (each * math.prod(control.saved_dims.values()) + 8 * self.modes)

    @property
    def _held_bytes(self) -> float:
        """What the workers keep between them, from step to step."""
        return self._points * (_HELD_BYTES * self.modes + _RUN_BYTES * self._weights)

    def _busy_bytes(self, block: Shape, resources: Resources) -> float:
        """What one worker's running tasks take."""
        halo = self._halo if self.chunks > 1 or max(self.shape) > 2000 else np.array(self.shape)
        bands = (
            _BAND_BYTES
            * float((np.minimum(2 * halo, self.shape) * self.shape).sum())
            * len(self.scheme.transitions)
        )
        # In the window: the values, two buffers and a profit.
        return min(resources.threads, self.count(block)) * (
            self._grown(block, halo) * 8 * (self.modes + 4)
            + self._grown(block, MARGIN) * (_BUSY_BYTES * self.modes + _RUN_BYTES * self._weights)
            + (0 if self._weights else bands)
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
                    np.max(
                        np.abs(b) * scheme.h + np.maximum(_REACH * np.abs(s) * math.sqrt(scheme.h), smoothed)
                    )
                    for b, s, smoothed in zip(drift, volatility, least, strict=True)
                ]
                reach = np.maximum(reach, moves)
        halo = np.ceil(reach / scheme.lattice.spacings) + QUINTIC // 2 + MARGIN
        return np.where(scheme.dynamics.jumps.moved, self.shape, halo)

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
        if not self._method.chunk:  # a multiple of 4, so that a checkpoint's chunks can be half as long
            chunk = np.where((chunk >= 16) & (chunk < shape), 4 * np.ceil(chunk / 4), chunk)
        return tuple(int(n) for n in chunk)


def every_date_dims(axes: int) -> tuple[str, ...]:
    return ("solver_date", "solver_mode", *(f"solver_point_{a}" for a in range(axes)))


def _spare(resources: Resources, share: float) -> float:
    """What this share of a worker's memory leaves for work."""
    return share * resources.memory - PROCESS_BYTES
