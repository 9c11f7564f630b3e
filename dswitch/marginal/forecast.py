"""What a tuned tree is expected to cost on some workers, from the graph that would run."""

import math

from dswitch.marginal import regression
from dswitch.marginal.induction import Fitter, batch_of
from dswitch.marginal.runner import graph_of_dates
from dswitch.marginal.sizing import TunedSizing
from dswitch.runtime.executor import Resources
from dswitch.runtime.forecast import (
    BYTE_SECONDS,
    GRAPH_SECONDS,
    STORE_BYTE_SECONDS,
    TASK_SECONDS,
    Forecast,
    StepCost,
    computing,
)
from dswitch.runtime.sums import fan_in, runs, subtrees_in

# Measured on one core: one path for one date, and more for each of its features.
_PATH_SECONDS, _FEATURE_SECONDS = 0.3e-6, 0.1e-6
_PYTHON_SECONDS = 0.9e-3  # of one batch, during which the other threads cannot run Python
_ADD_SECONDS = 0.5e-9  # for one byte of a shard's sums
_ESTIMATE_SHARE = 1 / 3  # of the fit's work, on fresh paths
_TARGETS = 40  # about how many cells the paths from one cell reach
_HOP_SECONDS = 5e-3  # from the end of one task to the start of the next, on another worker


def forecast(sizing: TunedSizing, resources: Resources) -> Forecast:
    shards, dates, modes = sizing.shards, sizing.dates, len(sizing.control.modes)
    own, nodes = runs(len(shards), resources), sum(sizing.trainer.sizes) / len(sizing.trainer.sizes)
    workers, longest, threads = len(own), len(own[0]), min(resources.threads, len(own[0]))

    terms = regression.regressors(sizing.width)
    counts = 16 * min(nodes * min(nodes, _TARGETS), sizing.paths)
    sums = nodes * regression.empty_sums(1, sizing.width, modes).nbytes + counts
    model = 8 * nodes * (terms * modes + 2 * sizing.trainer.axes + len(sizing.dynamics.origin))
    pieces = sum(subtrees_in(run, len(shards)) for run in own) / workers
    # One of each group's workers adds the others' sums. A group's own sums are about as many as a worker's.
    # Where there are several groups, a worker with no shards takes the total.
    joins = workers if fan_in(own) < workers < resources.workers else workers - 1
    hops = [0] if workers == 1 else _senders_by_level(workers, fan_in(own))
    # Each worker is sent a date's model twice, for the fit and for the fresh paths. One writes the date.
    sent = joins * (pieces * sums + 2 * model) + (counts + model) * (workers > 1)

    path = (
        (_PATH_SECONDS + _FEATURE_SECONDS * sizing.width)
        * sizing.samples.averaging.parts
        * (1 + _ESTIMATE_SHARE)
    )
    shard = shards[0] * path + sums * _ADD_SECONDS
    python = (
        longest
        * math.ceil(shards[0] / batch_of(sizing.samples, shards[0]))
        * _PYTHON_SECONDS
        * (1 + _ESTIMATE_SHARE)
    )
    fitter, middle = Fitter(sizing.trainer, sizing.control), range(dates // 2, dates // 2 - 1, -1)
    graph, _ = graph_of_dates(fitter, None, shards, middle, resources)
    tasks = len(graph.tasks) - 5  # which are once in a stretch: three data, a read and a write
    received = sum(hops) * pieces * sums
    parts = {
        **computing(-(-longest // threads) * shard, python),
        "the network": received * (BYTE_SECONDS + _ADD_SECONDS) + (workers - 1) * model * BYTE_SECONDS,
        # A date waits while the scheduler deals out its tasks, and then between those that add and fit.
        "the scheduler": workers * TASK_SECONDS / 2 + (len(hops) + 2) * _HOP_SECONDS * (workers > 1),
        "the store": (2 * counts + model) * STORE_BYTE_SECONDS + GRAPH_SECONDS / sizing.stretch(resources),
    }
    cores = sum(min(len(run), resources.threads) for run in own)
    return Forecast(StepCost(cores, workers, tasks, sent, len(shards) * shard, parts), dates)


def _senders_by_level(workers: int, fan: int) -> list[int]:
    """How many other workers' sums a task waits for, at each level of the adding."""
    levels = []
    while workers > 1:
        levels.append(min(workers, fan) - 1)
        workers = -(-workers // fan)
    return levels
