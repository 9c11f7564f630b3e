"""One tree's dates, nodes and paths, and what they cost."""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, replace

import numpy as np

from dswitch.control.making import make_control
from dswitch.errors import InputError
from dswitch.marginal import regression
from dswitch.marginal.averaging import averaging_walker, bundle_size
from dswitch.marginal.features import Features, choose_features
from dswitch.marginal.grids import CELL_AXES, Trainer, Training, share_nodes
from dswitch.marginal.induction import batch_of
from dswitch.marginal.reuse import Source
from dswitch.marginal.sufficiency import needs_states
from dswitch.marginal.tree import Tree, fields
from dswitch.methods import Marginal
from dswitch.numerics.sampling import shard_sizes
from dswitch.paths.samples import BATCH, Samples, model_samples
from dswitch.paths.walker import Walker
from dswitch.problem import record
from dswitch.process.dynamics import Dynamics
from dswitch.process.points import Points
from dswitch.process.timeline import Timeline
from dswitch.runtime.capacity import PROCESS_BYTES, Capacity, Footprint
from dswitch.runtime.executor import Resources
from dswitch.store.schema import SPARSE, Json, Outcome
from dswitch.store.workspace import Workspace

_ADVICE = "Lower method.nodes, method.paths or method.steps."
_MOST_STEPS = 200_000  # planning goes through every one
_STEPS_PER_TIME_SCALE, _STEPS_PER_TURN = 16, 4
_MOST_USUAL_STEPS = 2048  # with `decisions`
_FREE_STEPS = (64, 512)  # the least and the most, by default, with free switching
_IN_MEMORY_BYTES = 2**25  # working arrays that are larger go to disk
# The most that a stretch may have: steps of one path for each thread (several seconds), tasks, and bytes.
_STRETCH_WORK, _STRETCH_TASKS, _STRETCH_BYTES = 1e7, 20_000, 2**26
_STRETCH_MEMORY_SHARE = 1 / 16  # of a worker's memory, if that is more
_TASKS_PER_DATE, _NODES_PER_TASK = 20, 64  # a generous count of those that train a grid and solve for it
_COPIES_OF_A_STRETCH = 3  # in memory while it is written


class Sizing(ABC):
    """The method's options, with a scheme's defaults for those that it leaves out.

    Attributes:
        dates: Intervals between the dates that have a grid.
        width: How many features a point has, its states included.
    """

    training: Training

    def __init__(
        self,
        dynamics: Dynamics,
        method: Marginal,
        source: Source | None,
        timeline: Timeline,
        parts: int,
        paths: int,
    ) -> None:
        self.dynamics, self.method, self.timeline, self.paths = dynamics, method, timeline, paths
        self.dates, self.steps = timeline.steps, timeline.steps * parts
        self.control = make_control(dynamics.problem, dynamics.problem.decisions or self.steps, method.levels)
        self.samples = self._samples(Walker(dynamics, timeline, parts, method.levels))
        self.pilot = self.samples.pilot()
        self.features = self._features()
        self.paths = paths = method.path_count or self._usual_paths(paths)
        t, y = next(iter(self.pilot.items()))
        self.width = len(self.features(Points(dynamics, y[:, :2], record_kink_arguments=True), t))
        axes = self._cell_axes(max(int(dynamics.is_random.sum()), 1))
        self.nodes = (
            source.method["nodes"] if source else method.nodes or self._nodes_per_date(axes) * self.dates
        )
        sizes, stored = share_nodes(self.nodes, self.dates, axes), None
        if source:
            stride = (len(source.sizes) - 1) // self.dates
            sizes, stored = source.sizes[::stride], source.tree.arrays["tree/grid"][::stride]
        self.trainer = Trainer(self.samples, self.features, sizes, axes, self.training, stored)
        self.fields = fields(self.control, sizes, paths, axes, self.width, self._terms)

    @property
    @abstractmethod
    def shards(self) -> list[int]:
        """The paths of each shard.

        They depend on the method alone, so that any cluster gives the same bits.
        """

    def _samples(self, walker: Walker) -> Samples:
        return model_samples(walker, self.method.seed, self.paths)

    @abstractmethod
    def _features(self) -> Features: ...

    def _usual_paths(self, most: int) -> int:
        """Now that the features are known. The samples were made for `most`."""
        return most

    @abstractmethod
    def _cell_axes(self, random_axes: int) -> int:
        """The dimension of the space of the cells, for a state that noise reaches on so many axes."""

    @abstractmethod
    def _nodes_per_date(self, axes: int) -> int: ...

    @property
    @abstractmethod
    def _terms(self) -> int:
        """The coefficients of each mode in each cell."""

    @property
    @abstractmethod
    def _path_work(self) -> float:
        """What one step of one path costs, in the units of _STRETCH_WORK."""

    @abstractmethod
    def _shard_tasks(self, resources: Resources) -> int:
        """The tasks that a date adds for its shards."""

    @abstractmethod
    def _task_bytes(self, stretch_bytes: int) -> float:
        """The peak memory of one task."""

    @property
    def work_bytes(self) -> int:
        """What it keeps in the workspace, apart from the result."""
        return self.samples.work_bytes

    @property
    def needs_disk(self) -> bool:
        return self.work_bytes > _IN_MEMORY_BYTES

    @property
    def sample(self) -> np.ndarray:
        return np.hstack(list(self.pilot.values()))

    def __str__(self) -> str:
        levels = f"{self.control.level_count} levels, " if self.control.level_count else ""
        return f"a tree of {self.nodes} nodes, {levels}{self.paths} paths and {self.steps} steps"

    def tree(self, workspace: Workspace) -> Tree:
        return Tree(self.dynamics, {field.name: workspace.array(field) for field in self.fields})

    def stretch(self, resources: Resources) -> int:
        """Dates from one checkpoint to the next."""
        threads = min(resources.workers * resources.threads, len(self.shards))
        work = self.paths * self.samples.averaging.parts * self._path_work
        wanted = self.method.checkpoint or _STRETCH_WORK * threads / work
        tasks = _TASKS_PER_DATE + max(self.trainer.sizes) // _NODES_PER_TASK + self._shard_tasks(resources)
        room = max(_STRETCH_BYTES, _STRETCH_MEMORY_SHARE * resources.memory)
        return max(int(min(wanted, _STRETCH_TASKS / tasks, room / self._date_bytes)), 1)

    def footprint(self, resources: Resources) -> Footprint:
        stretch = min(self.stretch(resources), self.dates) * self._date_bytes
        dense = (field for field in self.fields if field.name not in SPARSE)
        result = sum(math.prod(field.shape) * np.dtype(field.dtype).itemsize for field in dense)
        return Footprint(
            memory=PROCESS_BYTES
            + resources.threads * self._task_bytes(stretch)
            + _COPIES_OF_A_STRETCH * stretch,
            result=result + self.dates * self._date_bytes + self.work_bytes,
        )

    def check(self, capacity: Capacity) -> Footprint:
        footprint = self.footprint(capacity.resources)
        if error := footprint.shortfall(capacity, str(self), _ADVICE):
            raise error
        return footprint

    def resolved(self) -> Json:
        return {
            **self.method.options(),
            "steps": self.steps,
            **self.timeline.record(),
            "nodes": self.nodes,
            "paths": self.paths,
            "shards": len(self.shards),
            "modes": len(self.control.modes),
            "log": self.dynamics.log_names,
            "features": asdict(self.features),
        }

    def outcome(self, value: np.ndarray, error: np.ndarray, warning: str = "") -> Outcome:
        times = np.array([self.timeline.time(k) for k in range(self.dates + 1)])
        method = self.resolved() | {"law": record.law_of(self.dynamics.problem)}
        return Outcome(value, error, times, self.fields, {}, method, warning)

    @property
    def _date_bytes(self) -> int:
        """The counts and the fit of one date."""
        nodes = max(self.trainer.sizes)
        return 16 * min(nodes**2, self.paths) + 8 * nodes * self._terms * len(self.control.modes)


class TunedSizing(Sizing):
    # A fit in each cell leaves little for a better grid to gain.
    training = Training(lloyd_steps=1, points_per_node=64, least_points=512)
    _PATH_STEPS = 3e6  # by default, the paths times the dates are about this
    _PATH_POWERS = (14, 18)  # and the paths are between these powers of 2
    _SHARD_PATHS_PER_NODE = 16  # with fewer, adding a shard's sums would rival making them
    _MOST_SHARDS = 2**16
    _SPARSENESS = 6  # nodes per date are √(paths per regressor) * axes, over this
    _SMOOTH_SPARSENESS, _SMOOTH_PATHS = 18, 2**16  # a smooth fit needs fewer nodes, and fewer paths

    def __init__(
        self, dynamics: Dynamics, method: Marginal, source: Source | None, timeline: Timeline | None = None
    ) -> None:
        """`timeline` gives the dates of a problem with free switching, in place of the usual ones."""
        problem = dynamics.problem
        kept = len(source.sizes) - 1 if source and not problem.decisions else None
        steps = checked_steps(kept or method.steps or usual_steps(dynamics, least=8))
        if problem.decisions:
            timeline, parts = Timeline.even(problem.horizon, problem.decisions), steps // problem.decisions
        else:
            timeline, parts = timeline or _free_timeline(dynamics, method, source, steps), 1
        power = int(np.clip(round(math.log2(self._PATH_STEPS / timeline.steps)), *self._PATH_POWERS))
        super().__init__(dynamics, method, source, timeline, parts, method.path_count or 2**power)
        self._prepare_samples()

    def _prepare_samples(self) -> None:
        """Use what is known of the model's law, so that a path's step costs less and tells more."""
        samples = self.samples
        samples.averaging = averaging_walker(samples.walker, self.features)
        samples.bundle = bundle_size(samples.averaging, self.features, self.paths)

    @property
    def shards(self) -> list[int]:
        least = max(self._SHARD_PATHS_PER_NODE * max(self.trainer.sizes), self.paths / self._MOST_SHARDS)
        return shard_sizes(self.paths, BATCH * math.ceil(least / BATCH))

    def _features(self) -> Features:
        features = choose_features(self.dynamics, self.pilot)
        return replace(features, states=needs_states(features, self.samples))

    @property
    def _is_smooth(self) -> bool:
        """Whether the fit has soft maxima and no states. The value is then nearly linear in few features."""
        return bool(self.features.reaches) and not self.features.states

    def _usual_paths(self, most: int) -> int:
        return min(most, self._SMOOTH_PATHS) if self._is_smooth else most

    def _cell_axes(self, random_axes: int) -> int:
        leading = max(int(self.features.leading(self.dynamics, self.width).sum()), 1)
        return 1 if random_axes == 1 else min(leading, CELL_AXES)

    def _nodes_per_date(self, axes: int) -> int:
        sparseness = self._SMOOTH_SPARSENESS if self._is_smooth else self._SPARSENESS
        return max(round(math.sqrt(self.paths / self._terms) * axes / sparseness), 1)

    @property
    def _terms(self) -> int:
        return regression.regressors(self.width)

    @property
    def _path_work(self) -> float:
        return 1.0

    def _shard_tasks(self, resources: Resources) -> int:
        return 2 * min(len(self.shards), resources.workers)

    def _task_bytes(self, stretch_bytes: int) -> float:
        """A batch has two samples of each path, with several arrays of features, of modes and of regimes.
        Sums are held for a few shards while they are added."""
        modes, regimes = len(self.control.modes), len(self.dynamics.problem.regimes)
        normals = self.samples.averaging.parts * self.dynamics.n_normals
        width = self.width + (0 if self.features.states else len(self.dynamics.origin))
        batch = (
            2
            * 8
            * batch_of(self.samples, self.shards[0])
            * (6 * width + 5 * modes + 3 * regimes + 2 * normals)
        )
        sums = 8 * max(self.trainer.sizes) * self._terms * (self._terms + modes + 8)
        return batch + 12 * sums


def checked_steps(steps: int) -> int:
    if steps > _MOST_STEPS:
        raise InputError(
            f"The marginal method would take {steps:,} steps, over its limit of {_MOST_STEPS:,}. "
            "Lower method.steps or decisions."
        )
    return steps


def usual_steps(dynamics: Dynamics, least: int) -> int:
    """Enough for the problem's time scales; with free switching, with dates on its breaks if that
    is cheap."""
    problem, clock = dynamics.problem, dynamics.clock
    if problem.decisions and dynamics.exact_in_time:
        return problem.decisions
    wanted = max(
        _STEPS_PER_TIME_SCALE * dynamics.rate() * problem.horizon, _STEPS_PER_TURN * clock.turns, least
    )
    if problem.decisions:
        return problem.decisions * math.ceil(min(wanted, _MOST_USUAL_STEPS) / problem.decisions)
    steps, breaks = math.ceil(np.clip(wanted, *_FREE_STEPS)), clock.breaks.tolist()
    stays = [regime.min_stay for regime in problem.regimes]
    return clock.aligned(steps, max(3 * steps, len(breaks) + 1), [*stays, *breaks])


def refuse_control(dynamics: Dynamics) -> None:
    """A tree quantizes one law, so no regime may drive the state."""
    if not dynamics.controlled:
        return
    first, other = (motion.regime for motion in dynamics.motions[:2])
    pairs = zip((*first.drift, *first.volatility), (*other.drift, *other.volatility), strict=True)
    keys = next((a.key, b.key) for a, b in pairs if a != b)
    key = next((key for key in keys if key.startswith("regime")), keys[0])
    raise InputError(
        f"{key}: the regime drives the state, so there is no one law for the marginal method to quantize. "
        'Use the Markovian method (--method markovian, or name = "markovian" in [method]).'
    )


def _free_timeline(dynamics: Dynamics, method: Marginal, source: Source | None, steps: int) -> Timeline:
    """With free switching. The user's steps are equal, unless that would miss the edge of a cost's window."""
    problem = dynamics.problem
    has_windows = any("t" in cost.uses for cost in problem.costs.values())
    if source:
        timeline = Timeline.stored(source.method, problem.horizon, steps)
        if has_windows and len(missed := timeline.missed(dynamics.clock.breaks.tolist())):
            raise InputError(
                f"method.tree: {method.tree} has no date at t = {missed[0]:.6g}, where a coefficient jumps. "
                "Solve without method.tree to train another."
            )
        return timeline
    return (
        dynamics.timeline(steps) if has_windows or not method.steps else Timeline.even(problem.horizon, steps)
    )
