"""Derivatives of the value, from one set of paths and no new solve.

At the optimum, the policy's own response to a small change is worth only something of second order (the
envelope theorem). So each path has *twins* in the changed problems, which take its noise and repeat its
choices, and the derivative is the difference between what they earn.
"""

import copy
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dswitch.errors import InputError, SolverWarning
from dswitch.inputs import keys
from dswitch.numerics.sampling import Moments, pool, shard_sizes, stream
from dswitch.paths.rollout import Date, by_regime, cohorts, rollout
from dswitch.paths.rule import Rule
from dswitch.paths.sources import Interval, ModelPaths, step
from dswitch.paths.walker import Walker
from dswitch.policy.changes import Change, Changes
from dswitch.policy.shards import run_shards
from dswitch.policy.simulate import path_count
from dswitch.policy.solution import Solution
from dswitch.process.noise import Noise
from dswitch.process.points import Points

_WORK, _PATHS = 4e8, (2048, 65536)  # by default, paths times rows times steps; and the least and most paths
_SHARD, _SHARD_VALUES = 8192, 2**20
_ONE_SIDED = 0.25  # of the largest derivative: slopes on its two sides that differ by more are reported


class _Job(NamedTuple):
    rule: Rule
    seed: int
    changes: Changes


def derivatives(
    solution: Solution, changes: Changes, paths: int | None, seed: int | None, client: Any, progress: bool
) -> xr.Dataset:
    job = _Job(solution.rule(client=client, progress=progress), solution.seed(seed), changes)
    rows, twins = len(job.rule.modes), len(changes.each) if changes.moves_states else 1
    if paths is None:
        paths = int(np.clip(_WORK / solution.method["steps"] / (rows + 16 * twins), *_PATHS))
    paths = path_count(keys.whole(paths, "paths", 4))
    pairs = shard_sizes(paths // 2, max(min(_SHARD, _SHARD_VALUES // (rows + twins), paths // 2) // 2, 1))
    found = pool(*run_shards(_shard, job, pairs, client, progress))
    (slope, bend), (error, bend_error) = (
        np.moveaxis(part, -1, 0) for part in (found.mean, found.standard_error)
    )
    labels = changes.coords[changes.dim]
    if not (is_finite := np.isfinite(slope).all(axis=0)).all():
        raise InputError(
            f"{changes.dim} {labels[int(is_finite.argmin())]}: "
            f"a change forbids a switch that the policy makes, so "
            "one run cannot give its derivative. Solve with two values of it, as `sweep` does."
        )
    if (
        uneven := np.abs(bend)
        > _ONE_SIDED * np.abs(slope).max() + 4 * bend_error + 1e-9 * _scale(solution, changes)
    ).any():
        warnings.warn(
            f"{changes.dim} {labels[int(uneven.any(axis=0).argmax())]}: "
            f"the policy acts right at a jump or a kink "
            "that this change moves, so the derivative is not reliable. Solve with two values of it instead.",
            SolverWarning,
            stacklevel=3,
        )
    dims, walker = ("regime", changes.dim), solution.walker
    variables = {
        changes.variable: (dims, by_regime(slope, walker)),
        "standard_error": (dims, by_regime(error, walker)),
    }
    return xr.Dataset(
        variables,
        {"regime": solution.problem.regime_names, **changes.coords},
        {"paths": 2 * sum(pairs), "seed": job.seed},
    )


def _scale(solution: Solution, changes: Changes) -> np.ndarray:
    """For each change, the derivative at which it would alter the value by all of itself."""
    return np.nanmax(np.abs(solution.result["initial_value"].values)) / np.array(
        [c.size for c in changes.each]
    )


def _shard(job: _Job, shard: int, pairs: int) -> Moments:
    """By (start, change, then the slope and the difference between the slopes on its two sides)."""
    changes, groups = job.changes, cohorts(job.rule.walker)
    mean, squares = np.zeros((2, sum(map(len, groups)), len(changes.each), 2))
    # Deciding again is noisy under a small change, so only the changes that need it get it.
    for cohort, alters_rates in ((_cohort, False), (_cohort_deciding_again, True)):
        if own := [i for i, alters in enumerate(changes.alters_rates) if alters == alters_rates]:
            part = job._replace(changes=changes._replace(each=[changes.each[i] for i in own]))
            found = [cohort(part, shard, pairs, starts) for starts in groups]
            mean[:, own] = np.concatenate([moments.mean for moments in found])
            squares[:, own] = np.concatenate([moments.squares for moments in found])
    return Moments(pairs, mean, squares)


def _cohort(job: _Job, shard: int, pairs: int, starts: np.ndarray) -> Moments:
    rule, changes = copy.copy(job.rule), job.changes.each
    walker, source = rule.walker, _MirroredPaths(rule.walker, stream(job.seed, "deltas", shard), 2 * pairs)
    waiting = sorted(range(len(changes)), key=lambda i: -changes[i].span[0])
    running: dict[int, _Twins] = {}
    done: dict[int, Moments] = {}
    for date in rollout(rule, source, starts):
        end = walker.time(min(date.k + 1, walker.dates)) + 1e-9 * walker.dynamics.problem.horizon
        while waiting and (changes[waiting[-1]].span[0] <= end or date.interval is None):
            i = waiting.pop()
            running[i] = _Twins(changes[i], walker, date, job.changes.moves_states)
        own = date.earned(walker, date.points, date.interval)
        for i, twins in list(running.items()):
            twins.advance(date, own)
            if date.interval is None or changes[i].span[1] < end - walker.timeline.length(date.k) / 2:
                done[i] = running.pop(i).moments()
    each = [done[i] for i in range(len(changes))]
    return Moments(pairs, np.stack([m.mean for m in each], 1), np.stack([m.squares for m in each], 1))


def _cohort_deciding_again(job: _Job, shard: int, pairs: int, starts: np.ndarray) -> Moments:
    """An owner answers a jump, so a twin that jumps at other times must follow the rule on its own path."""

    def earned(walker: Walker) -> np.ndarray:
        source = _MirroredPaths(walker, stream(job.seed, "deltas", shard), 2 * pairs)
        total = np.zeros((len(starts), 2 * pairs))
        for date in rollout(copy.copy(job.rule), source, starts):
            total += date.earned(walker, Points(walker.dynamics, date.points.y), date.interval)
        return np.asarray(total.reshape(len(starts), -1, 2).mean(axis=-1))

    slopes = []
    for change in job.changes.each:
        down, up = (earned(job.rule.walker.under(change.dynamics(sign))) for sign in (-1, 1))
        slopes.append([(up - down) / (2 * change.size), np.zeros(up.shape)])
    return Moments.of(np.moveaxis(np.array(slopes), 2, 0))


@dataclass(kw_only=True)
class _NoisyInterval(Interval):
    noise: Noise


class _MirroredPaths(ModelPaths):
    def advance(self, k: int, points: Points, regime: np.ndarray) -> _NoisyInterval:
        noise = self.walker.noise.draw(self.rng, self.paths // 2).in_mirrored_pairs()
        points = Points(self.walker.dynamics, points.y)  # which may not be the rule's own
        return _NoisyInterval(**vars(step(self.walker, k, points, regime, noise)), noise=noise)


class _Twins:
    """The paths under one change, downwards and upwards, from the date on which it first matters."""

    def __init__(
        self, change: Change, walker: Walker, date: Date[_NoisyInterval], moves_states: bool
    ) -> None:
        self._size, self._moves_states = change.size, moves_states
        self._walkers = [walker.under(change.dynamics(sign)) for sign in (-1, 1)]
        paths = date.points.shape[0]
        self._y = [twin.start(paths) if date.k == 0 else np.asarray(date.points.y) for twin in self._walkers]
        self._gains = np.zeros((2, *date.action.regime.shape))
        self._has_profit = walker.dynamics.problem.has_profit

    def advance(self, date: Date[_NoisyInterval], own: np.ndarray) -> None:
        for side, walker in enumerate(self._walkers):
            points = Points(walker.dynamics, self._y[side])
            interval: Interval | None = date.interval
            if date.interval is not None and (self._moves_states or self._has_profit):
                interval = step(walker, date.k, points, date.action.regime[0], date.interval.noise)
            with np.errstate(invalid="ignore"):
                self._gains[side] += date.earned(walker, points, interval) - own
            self._y[side] = self._y[side] if interval is None else interval.y

    def moments(self) -> Moments:
        down, up = self._gains.reshape(*self._gains.shape[:2], -1, 2).mean(axis=-1) / self._size
        with np.errstate(invalid="ignore"):
            return Moments.of(np.stack([(up - down) / 2, up + down], axis=1))
