"""The tuned tree's answer: what its policy earns on fresh paths, and how far that may be from the value."""

import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dswitch.numerics.sampling import Moments, pool, shard_sizes, stream
from dswitch.paths.duality import BoundJob, bound_shard, pool_bounds
from dswitch.paths.rollout import rollout
from dswitch.paths.rule import Rule
from dswitch.paths.sources import Interval, ModelPaths
from dswitch.paths.walker import Arrival, Walker
from dswitch.process.points import Points
from dswitch.runtime.executor import Executor
from dswitch.runtime.graph import Graph
from dswitch.runtime.sums import sum_shards

# Up to so many training paths, an expectation of the dual takes so many samples. The dual's gap narrows
# with those, so beyond it they grow as the square root of the paths, up to _MOST_GROWTH times.
_BASE_PATHS, _BASE_INNER, _MOST_GROWTH = 2**15, 8, 8
_LEAST_PATHS, _ENOUGH_PATHS = 128, 2048
_CHEAP_GROWTH = 4  # a rule that multiplies the samples by more than this takes fewer paths
_SPLIT_FROM = 1024  # paths: more go in two shards at least, for a second core
_HALVED_SHARD = 4096


class Estimate(NamedTuple):
    """By starting regime."""

    value: np.ndarray
    noise: np.ndarray  # three standard errors
    gap: np.ndarray  # to the dual bound
    time_error: np.ndarray  # from the length of the step, and from deciding only at its ends
    level_error: float = 0.0  # from a stock's grid

    @property
    def error(self) -> np.ndarray:
        return np.asarray(self.noise + self.gap + self.time_error + self.level_error)

    @property
    def relative_level_error(self) -> float:
        return self.relative(np.array(self.level_error))

    def relative(self, error: np.ndarray) -> float:
        return float(error.max() / (np.abs(self.value).max() or 1))


class Effort(NamedTuple):
    """What an estimate takes."""

    paths: int
    inner: int  # as in `BoundJob`


def usual_effort(fitted_on: int, inner_growth: int) -> Effort:
    """For a rule that was fitted on so many paths. It costs about as much as the fit, or less."""
    growth = min(max(fitted_on / _BASE_PATHS, 1) ** 0.5, _MOST_GROWTH)
    paths = max(fitted_on / (2 * _BASE_INNER) / growth, min(fitted_on // _BASE_INNER, _ENOUGH_PATHS))
    if inner_growth > _CHEAP_GROWTH:
        paths /= inner_growth / 2
    return Effort(max(int(paths), _LEAST_PATHS), round(_BASE_INNER * growth))


def estimate(rule: Rule, seed: int, effort: Effort, executor: Executor) -> Estimate:
    paths = effort.paths
    dynamics, graph = rule.dynamics, Graph()
    is_free = not dynamics.problem.decisions
    job = BoundJob(rule, seed, "estimate", effort.inner, every_second_date=is_free)
    shared = graph.data(job)
    sizes = shard_sizes(paths, min(job.shard, -(-paths // 2) if paths > _SPLIT_FROM else paths))
    resources = executor.resources
    wanted = [sum_shards(graph, resources, pool_bounds, bound_shard, sizes, shared)]
    if not rule.averaging.is_exact:
        sizes = shard_sizes(max(paths // 4, _LEAST_PATHS), _HALVED_SHARD)
        wanted.append(sum_shards(graph, resources, pool, _halving_gain, sizes, shared))
    bounds, *gains = executor.compute(graph, wanted)
    time_error = np.abs(bounds.skipping_loss.mean)
    if gains:  # if the error is of first order in the step, halving it removes half
        time_error = time_error + 2 * (np.abs(gains[0].mean) + gains[0].standard_error)
    gap = np.maximum(bounds.upper.mean - bounds.lower.mean, 0)
    return Estimate(bounds.lower.mean, 3 * bounds.lower.standard_error, gap, time_error)


def _halving_gain(job: BoundJob, shard: int, paths: int) -> Moments:
    """What the same switches earn more if each step of the same Brownian paths is cut in two."""
    rule = copy.copy(job.rule)
    source = _TwinnedPaths(rule.walker, stream(job.seed, "halved", shard), paths)
    control, starts = rule.control, rule.control.feasible_starts
    gain, twins = np.zeros((len(starts), paths)), source.twins

    def excess(on_twins: np.ndarray, on_path: np.ndarray) -> np.ndarray:
        found = (on_twins[:, :paths] + on_twins[:, paths:]) / 2 - on_path
        return np.where(np.isfinite(found), found, 0)  # a twin may stray to where a switch is forbidden

    for date in rollout(rule, source, starts):
        k, t, action, twice = date.k, rule.walker.time(date.k), date.action, date.action.repeated(2)
        gain += date.discount * excess(
            control.payment(twice, twins, k, t), control.payment(action, date.points, k, t)
        )
        if (interval := date.interval) is not None:
            on_twins = control.profit(twice, k, interval.twins.earned[:, 0], _only(interval.twins.by_level))
            gain += date.discount * excess(
                on_twins, control.profit(action, k, interval.earned, interval.by_level)
            )
            twins = source.twins
    return Moments.of(gain)


def _only(by_level: np.ndarray | None) -> np.ndarray | None:
    """Of an arrival with one sample."""
    return None if by_level is None else by_level[:, 0]


@dataclass(kw_only=True)
class _TwinnedInterval(Interval):
    twins: Arrival


class _TwinnedPaths(ModelPaths):
    """Fresh paths, each with two twins that take steps of half the length along the same Brownian path.

    `twins` is where those are at the end of the last interval.
    """

    def __init__(self, walker: Walker, rng: np.random.Generator, paths: int) -> None:
        super().__init__(walker, rng, paths)
        self._finer = Walker(walker.dynamics, walker.timeline, 2 * walker.parts, walker.levels)
        self.twins = Points(walker.dynamics, walker.start(2 * paths))

    def advance(self, k: int, points: Points, regime: np.ndarray) -> _TwinnedInterval:
        noise = self.walker.noise.draw(self.rng, self.paths)
        bridge = self.walker.noise.draw(self.rng, self.paths)
        own, twins = (
            self.walker.advance(k, points, noise),
            self._finer.advance(k, self.twins, noise.halved(bridge)),
        )
        self.twins = twins.points
        return _TwinnedInterval(
            np.asarray(own.points.y), own.earned[:, 0], by_level=_only(own.by_level), twins=twins
        )
