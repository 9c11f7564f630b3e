"""The paper's marginal quantization scheme (its section 4.2) from end to end."""

import numpy as np

from dswitch.marginal.features import Features
from dswitch.marginal.grids import Training
from dswitch.marginal.paper_runner import SHARD, PaperTree
from dswitch.marginal.reuse import Source, open_tree
from dswitch.marginal.sizing import Sizing, checked_steps, refuse_control, usual_steps
from dswitch.methods import Marginal
from dswitch.numerics.sampling import shard_sizes
from dswitch.process.euler import EulerDynamics
from dswitch.process.timeline import Timeline
from dswitch.runtime.capacity import Capacity, Footprint
from dswitch.runtime.executor import Resources
from dswitch.runtime.run import Run
from dswitch.store.schema import Json, Outcome

_PATHS, _LEAST_STEPS, _NODES_PER_AXIS = 10**6, 100, 100  # by default


class PaperTreePlan:
    def __init__(self, dynamics: EulerDynamics, method: Marginal) -> None:
        self.dynamics, self.method = dynamics, method
        refuse_control(dynamics)
        self._source = None if method.tree is None else open_tree(dynamics, method, fixed=("steps", "paths"))
        self._sizing = _PaperSizing(dynamics, method, self._source)
        self.sample, self.needs_disk = self._sizing.sample, self._sizing.needs_disk

    def check(self, capacity: Capacity) -> Footprint:
        return self._sizing.check(capacity)

    def forecast(self, capacity: Capacity) -> None:
        return None

    def summary(self) -> Json:
        return self._sizing.resolved()

    def solve(self, run: Run) -> Outcome:
        sizing, source = self._sizing, self._source.tree if self._source else None
        if source is None:
            sizing.samples.prepare(run)
        tree = PaperTree(sizing.trainer, sizing.control, sizing.tree(run.workspace), sizing.paths, source)
        value = tree.solve(run, sizing.stretch(run.executor.resources))
        return sizing.outcome(value, error=np.full(len(value), np.nan))


class _PaperSizing(Sizing):
    """Every step has a grid, in the states themselves, and the value is constant in each cell."""

    training = Training(lloyd_steps=8, points_per_node=256, least_points=2**13)

    def __init__(self, dynamics: EulerDynamics, method: Marginal, source: Source | None) -> None:
        if source:
            steps, paths = len(source.sizes) - 1, source.method["paths"]
        else:
            steps, paths = method.steps or usual_steps(dynamics, _LEAST_STEPS), method.paths or _PATHS
        super().__init__(
            dynamics, method, source, Timeline.even(dynamics.problem.horizon, checked_steps(steps)), 1, paths
        )

    @property
    def shards(self) -> list[int]:
        return shard_sizes(self.paths, SHARD)

    @property
    def work_bytes(self) -> int:
        """The paths' positions are kept too, at two checkpoints."""
        return super().work_bytes + 2 * 8 * self.paths * self.width

    def _features(self) -> Features:
        return Features()

    def _cell_axes(self, random_axes: int) -> int:
        return random_axes

    def _nodes_per_date(self, axes: int) -> int:
        return _NODES_PER_AXIS * axes

    @property
    def _terms(self) -> int:
        return 1

    @property
    def _path_work(self) -> float:
        """Counting one state is about a twentieth of the work of a fit."""
        return self.width / 20

    def _shard_tasks(self, resources: Resources) -> int:
        """One task takes its shard through a whole stretch."""
        return 0

    def _task_bytes(self, stretch_bytes: int) -> float:
        """Several arrays of a shard's states, and the stretch's grids and counts."""
        return 8 * SHARD * 6 * (self.width + 1) + 3 * stretch_bytes
