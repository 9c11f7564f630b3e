"""One tree's dates, nodes and paths, and what they cost."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from dswitch.errors import InputError
from dswitch.marginal import paper, regression, tree
from dswitch.marginal.features import Features, choose_features
from dswitch.marginal.grids import CELL_AXES, Trainer, share_nodes
from dswitch.marginal.reuse import Source
from dswitch.marginal.samples import BATCH, Samples
from dswitch.methods import Marginal
from dswitch.paths.walker import Walker, shard_sizes
from dswitch.process.dynamics import Dynamics, Points
from dswitch.process.timeline import Timeline
from dswitch.runtime.executor import Resources
from dswitch.runtime.run import PROCESS_BYTES, Needs
from dswitch.switching import Modes

_STRETCH_WORK = 1e7  # steps of one path, for each thread: several seconds
_STRETCH_TASKS = 20_000
_STRETCH_BYTES = 2**26
_MOST_SHARDS = 4096
_MOST_STEPS = 200_000  # planning goes through every one


class Sizing:
    """The method's options, with defaults for those that it leaves out."""

    def __init__(
        self, dynamics: Dynamics, method: Marginal, source: Source | None, timeline: Timeline | None = None
    ) -> None:
        problem, random = dynamics.problem, max(int(dynamics.motions[0].random.sum()), 1)
        self.dynamics, self.method = dynamics, method
        kept = len(source.sizes) - 1 if source and (dynamics.euler or not problem.decisions) else None
        self.steps = kept or method.steps or _usual_steps(dynamics)
        if self.steps > _MOST_STEPS:
            raise InputError(
                f"The marginal method would take {self.steps:,} steps, over its limit of {_MOST_STEPS:,}. "
                "Lower method.steps or decisions."
            )
        self.dates = self.steps if dynamics.euler else problem.decisions or self.steps
        self.timeline = Timeline.even(problem.horizon, self.dates)
        if not (dynamics.euler or problem.decisions):
            self.timeline = timeline or _free_timeline(dynamics, method, source, self.steps)
            self.steps = self.dates = self.timeline.steps
        self.modes = Modes.of(problem, problem.decisions or self.steps)
        usual = 10**6 if dynamics.euler else 2 ** min(max(round(math.log2(3e6 / self.dates)), 14), 18)
        self.paths = source.method["paths"] if source and dynamics.euler else method.paths or usual
        self.samples = Samples(
            Walker(dynamics, self.timeline, self.steps // self.dates), method.seed, self.paths
        )
        self.pilot = self.samples.pilot()
        self.features = Features() if dynamics.euler else choose_features(dynamics, self.pilot)
        t, y = next(iter(self.pilot.items()))
        self.width = len(self.features(Points(dynamics, y[:, :2], kinks=True), t))
        leading = max(int(self.features.leading(dynamics, self.width).sum()), 1)
        axes = random if dynamics.euler else 1 if random == 1 else min(leading, CELL_AXES)
        each = (
            100 * random
            if dynamics.euler
            else round(math.sqrt(self.paths / regression.regressors(self.width)) * axes / 6)
        )
        self.nodes = source.method["nodes"] if source else method.nodes or max(each, 1) * self.dates
        self.trainer = Trainer(self.samples, self.features, share_nodes(self.nodes, self.dates, axes), axes)
        if source:
            stride = (len(source.sizes) - 1) // self.dates
            self.trainer.sizes, self.trainer.stored = (
                source.sizes[::stride],
                source.tree.arrays["tree/grid"][::stride],
            )
        self.fields = tree.fields(dynamics, self.trainer.sizes, self.paths, axes, self.width, len(self.modes))

    @property
    def shards(self) -> list[int]:
        """The paths of each task. They depend on the method alone, so that any cluster gives the
        same bits."""
        most = max(min(-(-self.paths // 16), 16 * BATCH), BATCH, -(-self.paths // _MOST_SHARDS))
        return shard_sizes(self.paths, paper.SHARD if self.dynamics.euler else most)

    def stretch(self, resources: Resources) -> int:
        """Dates from one checkpoint to the next."""
        threads = min(resources.workers * resources.threads, len(self.shards))
        cost = self.paths * (self.steps / self.dates) * (self.width / 20 if self.dynamics.euler else 1)
        wanted = self.method.checkpoint or _STRETCH_WORK * threads / cost
        tasks = 20 + max(self.trainer.sizes) // 8 + 2 * len(self.shards) * (not self.dynamics.euler)
        return max(int(min(wanted, _STRETCH_TASKS / tasks, _STRETCH_BYTES / self._date_bytes)), 1)

    @property
    def work_bytes(self) -> int:
        """The reservoir, and the plain tree's paths at two checkpoints."""
        return 8 * (math.prod(self.samples.field.shape) + 2 * self.paths * self.width * self.dynamics.euler)

    def needs(self, resources: Resources) -> Needs:
        nodes, modes, q = max(self.trainer.sizes), len(self.modes), len(self.dynamics.problem.regimes)
        stretch = min(self.stretch(resources), self.dates) * self._date_bytes
        batch = (
            16
            * BATCH
            * (6 * self.width + 5 * modes + 3 * q + 2 * self.samples.walker.parts * self.dynamics.noises)
        )
        sums = 8 * nodes * regression.regressors(self.width) * (regression.regressors(self.width) + modes + 8)
        task = (
            8 * paper.SHARD * (6 * self.width + 6) + 3 * stretch if self.dynamics.euler else batch + 12 * sums
        )
        result = sum(
            math.prod(field.shape) * np.dtype(field.dtype).itemsize
            for field in self.fields
            if "entry" not in field.dims
        )
        return Needs(
            PROCESS_BYTES + resources.threads * task + 3 * stretch,
            result + self.dates * self._date_bytes + self.work_bytes,
        )

    def resolved(self) -> dict[str, Any]:
        return {
            **self.method.options(),
            "steps": self.steps,
            **self.timeline.record(),
            "nodes": self.nodes,
            "paths": self.paths,
            "shards": len(self.shards),
            "modes": len(self.modes),
            "log": self.dynamics.log_names,
            "features": asdict(self.features),
        }

    @property
    def _date_bytes(self) -> int:
        """The counts and the fit of one date."""
        nodes, terms = (
            max(self.trainer.sizes),
            1 if self.dynamics.euler else regression.regressors(self.width),
        )
        return 16 * min(nodes**2, self.paths) + 8 * nodes * terms * len(self.modes)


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


def _usual_steps(dynamics: Dynamics) -> int:
    problem = dynamics.problem
    if problem.decisions and dynamics.exact_in_time:
        return problem.decisions
    wanted = max(
        16 * dynamics.rate() * problem.horizon, 4 * dynamics.clock.turns, 100 if dynamics.euler else 8
    )
    if problem.decisions:
        return problem.decisions * math.ceil(min(wanted, 2048) / problem.decisions)
    stays = [regime.min_stay for regime in problem.regimes]
    wanted, breaks = math.ceil(min(max(wanted, 64), 512)), dynamics.clock.breaks.tolist()
    return dynamics.clock.aligned(wanted, max(3 * wanted, len(breaks) + 1), [*stays, *breaks])
