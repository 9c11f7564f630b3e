"""How many workers a team has, where their boxes lie, and what a step then costs."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dswitch.markovian.kinks import MARGIN
from dswitch.markovian.lattice import Box, Shape, extents
from dswitch.markovian.passes import Factor
from dswitch.markovian.scheme import Scheme
from dswitch.markovian.team.expectation import PROFIT_VALUES, windows_of
from dswitch.markovian.team.member import Job, PlainSwitch, Switch, tiles_of, with_margins
from dswitch.markovian.team.partition import THREAD_VALUES, Partition
from dswitch.runtime.capacity import PROCESS_BYTES
from dswitch.runtime.executor import Resources
from dswitch.runtime.forecast import BYTE_SECONDS, MESSAGE_SECONDS, StepCost, computing
from dswitch.runtime.team import Member

# Measured on one core, for one value: a pass and each value that it reads, a copy, and the switch.
_PASS_SECONDS, _READ_SECONDS, _COPY_SECONDS, _SWITCH_SECONDS = 1e-9, 0.14e-9, 0.8e-9, 5.5e-9
_PROFIT_SECONDS = 10e-9  # for one point and regime, if the profit changes with time
_PYTHON_SECONDS = 25e-6  # of one thread's part of a pass, during which the other threads cannot run Python
TILE_BYTES = 66  # for each value of a tile that is being switched: its results, and their copies
_MEMORY_SHARE = 0.6  # of a worker's, at which Dask begins to spill
_NEARLY_AS_FAST = 1.05  # of the teams that are, the one that sends least is chosen


class Traffic(NamedTuple):
    """One swap, in points."""

    total: float
    most: float  # that one member receives
    messages: float  # that one member receives, at most
    window: float  # the largest


class SwitchCost(NamedTuple):
    """Of the switch, on the member with the largest box."""

    seconds: float  # by the clock
    work: float  # seconds on one core, for the whole lattice without margins
    python: float  # seconds
    tiles: int
    swaps: list[Traffic]
    memory: float


class TeamPlan(NamedTuple):
    boxes: Partition
    threads: int
    switch: Callable[[Job, Member], Switch]
    step: StepCost
    memory: float  # of each worker


def traffic(boxes: Partition, windows: Partition) -> Traffic:
    """For a swap after which each box's member has its window. Every count is a product over the axes."""
    whole = own = met = np.ones(())
    for spans, reads in zip(boxes.spans, windows.spans, strict=True):
        (low, high), (first, end) = np.array(spans).T, np.array(reads).T
        common = np.maximum(np.minimum.outer(end, high) - np.maximum.outer(first, low), 0)
        whole, own = np.multiply.outer(whole, end - first), np.multiply.outer(own, np.diag(common))
        met = np.multiply.outer(met, np.count_nonzero(common, axis=1))
    return Traffic((whole - own).sum(), (whole - own).max(), (met - (own > 0)).max(), whole.max())


def points(box: Box) -> int:
    return math.prod(extents(box))


class Planner:
    """For a lattice with no coarse one, whose boxes are of whole units."""

    def __init__(self, scheme: Scheme, unit: Shape) -> None:
        self.stepped, self.modes, self._unit = scheme, len(scheme.modes), unit
        self._plans: dict[Resources, TeamPlan | None] = {}
        # Costs that depend on the state are held for each point.
        states, costs = set(scheme.dynamics.problem.state_names), set(scheme.dynamics.problem.costs.values())
        self.cost_bytes = 8 * sum(bool(cost.opaque or states & set(cost.uses)) for cost in costs)

    def plan(self, resources: Resources) -> TeamPlan | None:
        """The fastest team that fits in the workers' memory, if any does."""
        if resources not in self._plans:
            plans = [self._plan(self.partition(grid), resources) for grid in self._grids(resources.workers)]
            plans = [plan for plan in plans if plan.memory <= _MEMORY_SHARE * resources.memory]
            least = min((plan.step.seconds for plan in plans), default=0.0)
            self._plans[resources] = min(
                (plan for plan in plans if plan.step.seconds <= _NEARLY_AS_FAST * least),
                key=lambda plan: (plan.step.sent, plan.boxes.size),
                default=None,
            )
        return self._plans[resources]

    def units(self) -> list[int]:
        """The most parts that each axis can have."""
        return [-(-size // unit) for size, unit in zip(self.stepped.lattice.shape, self._unit, strict=True)]

    def partition(self, grid: Shape) -> Partition:
        return Partition.of(self.stepped.lattice.whole, self._unit, grid)

    def switch(self, boxes: Partition, resources: Resources) -> tuple[Callable[..., Switch], SwitchCost]:
        tiles = tiles_of(boxes.largest, self._unit, self.modes, resources.threads)
        lattice, each = self.stepped.lattice, _SWITCH_SECONDS + 2 * _COPY_SECONDS
        tile = math.prod(
            min(n + 2 * MARGIN, m) for n, m in zip(extents(tiles.largest), lattice.shape, strict=True)
        )
        swap = traffic(boxes, with_margins(self.stepped, boxes))
        tile = min(tile, int(swap.window))
        return partial(PlainSwitch, self._unit), SwitchCost(
            seconds=-(-tiles.size // resources.threads) * tile * self.modes * each,
            work=lattice.size * self.modes * each,
            python=4 * tiles.size * _PYTHON_SECONDS,
            tiles=tiles.size,
            swaps=[swap],
            memory=tile * (min(tiles.size, resources.threads) * self.modes * TILE_BYTES)
            + tile * tiles.size * self.cost_bytes,
        )

    def _grids(self, workers: int) -> list[Shape]:
        """The parts on each axis that are worth trying: the fewest for each length of the longest part."""
        grids: list[Shape] = [()]
        for units in self.units():
            lengths = {-(-units // parts) for parts in range(1, min(units, workers) + 1)}
            options = sorted(-(-units // length) for length in lengths)
            grids = [
                (*grid, parts) for grid in grids for parts in options if math.prod(grid) * parts <= workers
            ]
        return grids

    @cached_property
    def _factors(self) -> list[tuple[Factor, int]]:
        """The passes of a step half way to the horizon, and the modes that take each."""
        scheme = self.stepped
        modes = np.bincount(scheme.dynamics.motion_of[scheme.modes.regime], minlength=len(scheme.transitions))
        chains = zip(scheme.factors(scheme.steps // 2), modes.tolist(), strict=True)
        return [(factor, count) for chain, count in chains for factor in chain]

    def _plan(self, boxes: Partition, resources: Resources) -> TeamPlan:
        scheme, own = self.stepped, points(boxes.largest)
        threads = max(min(resources.threads, own * self.modes // THREAD_VALUES), 1)
        make_switch, switch = self.switch(boxes, resources)
        share = scheme.dates / scheme.steps  # of the steps that have a switch
        passes = [(traffic(boxes, windows_of(factor, boxes)), modes) for factor, modes in self._factors]
        swaps = [(swap, modes, 1.0) for swap, modes in passes]
        swaps += [(swap, self.modes, share) for swap in switch.swaps]

        point = sum(modes * (_PASS_SECONDS + _READ_SECONDS * factor.width) for factor, modes in self._factors)
        if scheme.dynamics.clock.time_dependent:
            point += _PROFIT_SECONDS * len(scheme.dynamics.problem.regimes) * scheme.parts
        copied = sum(often * modes * swap.window for swap, modes, often in swaps if swap.total)
        busy = (own * point + copied * _COPY_SECONDS) / threads + share * switch.seconds
        python = _PYTHON_SECONDS * len(passes) * threads * min(self.modes, 3) + share * switch.python
        step = StepCost(
            cores=boxes.size * min(resources.threads, max(threads, switch.tiles)),
            workers=boxes.size,
            tasks=0.0,
            sent=8 * sum(often * modes * swap.total for swap, modes, often in swaps),
            work=scheme.lattice.size * point + share * switch.work,
            parts={
                **computing(busy, python),
                "the network": sum(
                    often * (8 * modes * swap.most * BYTE_SECONDS + swap.messages * MESSAGE_SECONDS)
                    for swap, modes, often in swaps
                ),
            },
        )
        return TeamPlan(
            boxes, resources.threads, make_switch, step, self._memory(boxes, swaps, switch, threads)
        )

    def _memory(
        self, boxes: Partition, swaps: list[tuple[Traffic, int, float]], switch: SwitchCost, threads: int
    ) -> float:
        """Of a box: v, C, two arrays between passes, and the profits; and more if those change."""
        scheme, own = self.stepped, points(boxes.largest)
        arrays = 6 + 2 * scheme.dynamics.clock.time_dependent + 3 * (len(scheme.transitions) > 1)
        windows = max(2 * swap.window + 4 * swap.most for swap, _, _ in swaps)
        profits = 0.0
        if scheme.dynamics.problem.has_profit:
            # Each thread takes its part of the box through the whole step at once.
            unit = (*(1 for _ in boxes.spans[:-1]), scheme.lattice.shape[-1])
            parts = Partition.into(boxes.largest, unit, max(threads, own * self.modes / PROFIT_VALUES))
            middle = Partition(tuple((spans[len(spans) // 2],) for spans in parts.spans))
            for factor, _ in self._factors[::-1]:
                middle = windows_of(factor, middle)
            profits = 8 * 6 * min(threads, parts.size) * points(middle.largest)
        return PROCESS_BYTES + 8 * self.modes * (arrays * own + windows) + profits + switch.memory
