"""What a lattice is expected to cost on some workers, from the plan that would run."""

import math

import numpy as np

from dswitch.markovian.halos import HaloPlan
from dswitch.markovian.layout import Layout
from dswitch.markovian.team.partition import Partition
from dswitch.markovian.team.planning import points, traffic
from dswitch.runtime.capacity import Capacity
from dswitch.runtime.executor import Resources
from dswitch.runtime.forecast import (
    BYTE_SECONDS,
    GRAPH_SECONDS,
    STORE_BYTE_SECONDS,
    TASK_SECONDS,
    Forecast,
    StepCost,
)

_WORK_SECONDS = 12e-9  # of one unit of `Layout.work`
_PACKING_SECONDS = 1e-9  # to gather and compress one byte of the result


def forecast(layout: Layout, others: list[Layout], capacity: Capacity) -> Forecast:
    """For a lattice that is saved, and others that are only solved."""
    resources, steps = capacity.resources, layout.scheme.steps
    step, kept = _step(layout, resources, saves=True), layout.every_date(capacity)
    size = layout.saved_bytes + (8 * math.prod(kept.shape) if kept else 0)
    parts = {
        "computing": size * _PACKING_SECONDS / step.cores,
        "the store": size * STORE_BYTE_SECONDS / step.workers,
    }
    step = step.plus(StepCost(0, 0, 0, 0, size * (_PACKING_SECONDS + STORE_BYTE_SECONDS), parts), 1 / steps)
    for other in others:
        step = step.plus(_step(other, resources, saves=False), other.scheme.steps / steps)
    return Forecast(step, steps)


def _step(layout: Layout, resources: Resources, saves: bool) -> StepCost:
    """With its share of each stretch's start and checkpoint."""
    team, steps = layout.team(resources, saves), layout.scheme.steps
    # A team's two graphs each have a task for each member, and one for what they share.
    step, tasks = (team.step, 2 * (team.boxes.size + 1)) if team else _in_blocks(layout, resources)
    stretches = -(-(steps + 1) // layout.stretch(resources, saves))
    size = 8 * layout.modes * layout.stepped.lattice.size
    start = StepCost(0, 0, tasks, 0, 0, {"the scheduler": GRAPH_SECONDS + tasks * TASK_SECONDS})
    checkpoint = StepCost(0, 0, 0, size, 0, {"the store": 2 * size * STORE_BYTE_SECONDS / step.workers})
    return step.plus(start, stretches / steps).plus(checkpoint, (stretches - 1) / steps)


def _in_blocks(layout: Layout, resources: Resources) -> tuple[StepCost, int]:
    """A step without a team, and the tasks that start a stretch."""
    lattice, work = layout.stepped.lattice, _WORK_SECONDS * layout.work / layout.scheme.steps
    size, streams = layout.blocks_without_team(resources)
    if size == lattice.shape and not streams:
        return StepCost(1, 1, 0, 0, work, {"computing": work}), 1
    counts = [-(-n // side) for n, side in zip(lattice.shape, size, strict=True)]
    blocks = Partition.of(lattice.whole, size, counts)
    windows = Partition(
        tuple(
            tuple((max(low - reach, 0), min(high + reach, n)) for low, high in spans)
            for spans, reach, n in zip(blocks.spans, layout.halo.tolist(), lattice.shape, strict=True)
        )
    )
    tasks, sent = blocks.size, traffic(blocks, windows).total
    cores, workers = min(tasks, resources.workers * resources.threads), min(tasks, resources.workers)
    # About half of the passes go over the halo too.
    computing = work * (1 + sent / lattice.size / 2) * -(-tasks // cores) / tasks
    if not streams:
        owners = {box: int((i + 0.5) / tasks * resources.workers) for i, box in enumerate(blocks.boxes)}
        plan = HaloPlan.of(dict(zip(blocks.boxes, windows.boxes, strict=True)), owners, size, lattice.shape)
        away = [piece for piece in plan.distinct_pieces if piece.worker != owners[piece.block]]
        tasks += sum(piece.part != piece.block for piece in away)
        sent = np.sum([points(piece.part) for piece in away])
    moved = 8 * layout.modes * sent
    parts = {
        "computing": computing,
        "the store" if streams else "the network": moved * BYTE_SECONDS / workers,
        "the scheduler": max(tasks * TASK_SECONDS - computing, 0),  # which works meanwhile
    }
    return StepCost(cores, workers, tasks, moved, work, parts), blocks.size
