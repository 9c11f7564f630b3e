"""What a policy earns on the paths that were held out of its fit."""

import copy
from typing import NamedTuple

import numpy as np

from dswitch.marginal.given.samples import CopiedPaths, Copy
from dswitch.numerics.sampling import Moments, pool
from dswitch.paths.rollout import rollout
from dswitch.paths.rule import Rule
from dswitch.paths.samples import BATCH
from dswitch.runtime.executor import Executor
from dswitch.runtime.graph import Graph
from dswitch.runtime.sums import sum_shards

# Neighbouring paths may be alike, as overlapping windows of one history are. The means of so many runs of
# paths show that, if they vary so many times more than those of independent paths would.
_RUNS, _DEPENDENT = 16, 1.5


class HeldOut(NamedTuple):
    """By starting regime."""

    value: np.ndarray
    standard_error: np.ndarray
    freedom: np.ndarray  # the degrees of freedom of that error
    fitted: np.ndarray  # the fit's own value at the paths' starts
    skipping_loss: np.ndarray  # with free switching, from deciding on every second date alone
    starts: np.ndarray  # the least start of each state, and then the greatest


class _Sums(NamedTuple):
    moments: Moments  # of the profit, the fit's value and the skipping loss, by start
    by_run: np.ndarray  # (start and then a row of counts, run)
    least: np.ndarray  # each state's start, and then minus that


def value_held_out(rule: Rule, held: Copy, executor: Executor) -> HeldOut:
    graph, count = Graph(), len(held.paths)
    sizes = [min(BATCH, count - first) for first in range(0, count, BATCH)]
    total = sum_shards(graph, executor.resources, _add, _shard, sizes, graph.data((rule, held)))
    ((moments, by_run, least),) = executor.compute(graph, [total])
    (value, fitted, loss), error = moments.mean, moments.standard_error[0]
    freedom = np.full(len(value), count - 1.0)
    if count >= 2 * _RUNS:
        of_runs = Moments.of(by_run[:-1] / by_run[-1]).standard_error
        are_dependent = of_runs > _DEPENDENT * error
        error, freedom = np.where(are_dependent, of_runs, error), np.where(are_dependent, _RUNS - 1, freedom)
    return HeldOut(value, error, freedom, fitted, loss, least * np.repeat([1, -1], len(least) // 2))


def _shard(job: tuple[Rule, Copy], shard: int, size: int) -> _Sums:
    rule, held = copy.copy(job[0]), job[1]
    paths = slice(shard * BATCH, shard * BATCH + size)
    profit, fitted = _earned(rule, CopiedPaths(rule.walker, held, paths))
    loss = np.zeros_like(profit)
    if not rule.dynamics.problem.decisions:
        loss = profit - _earned(rule, CopiedPaths(rule.walker, held, paths, stride=2))[0]
    runs = np.arange(paths.start, paths.stop) * _RUNS // len(held.paths)
    by_run = np.array([np.bincount(runs, row, _RUNS) for row in (*profit, np.ones(size))])
    start = np.array(rule.dynamics.to_user(held.at(0, paths)))
    return _Sums(Moments.of(np.array([profit, fitted, loss])), by_run, np.vstack([start, -start]).min(axis=1))


def _add(left: _Sums, right: _Sums) -> _Sums:
    moments = pool(left.moments, right.moments)
    return _Sums(moments, left.by_run + right.by_run, np.minimum(left.least, right.least))


def _earned(rule: Rule, source: CopiedPaths) -> tuple[np.ndarray, np.ndarray]:
    """By (start, path): the discounted profit, and what the fit expects of it at time 0."""
    control, profit, expected = rule.control, np.zeros(()), np.zeros(())
    for date in rollout(rule, source, control.feasible_starts):
        if date.k == 0:
            value = date.action.value
            expected = date.held.pick(date.decision.value) if value is None else value
        profit = profit + date.earned(rule.walker, date.points, date.interval)
    return np.broadcast_to(profit, expected.shape), expected
