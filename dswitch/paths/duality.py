"""A rule's worth from below, and the problem's from above, on one shard of fresh paths.

Let C be the rule's continuation value, and V the value that follows from it. At each date of a path, the
residual is an unbiased estimate of E[profit + discounted V at the next date], less C; the regret of a
choice is V less what C promises for it. Any policy is worth V at the start, plus the mean of its
discounted residuals less regrets. The rule's own policy has no regrets: that is the lower bound. The
best choices in hindsight give the upper one, which is the martingale dual. Both have only as much noise
as C has error.
"""

import copy
from typing import NamedTuple

import numpy as np

from dswitch.numerics.simd import kernel
from dswitch.paths.frames import Frames
from dswitch.paths.rule import Rule
from dswitch.paths.walker import stream
from dswitch.process.dynamics import Points


class Trial(NamedTuple):
    rule: Rule
    seed: int
    purpose: str
    inner: int  # about how many samples estimate each expectation
    sparse: bool = False  # also value the policy that decides on every second date alone

    @property
    def shard(self) -> int:
        """The most paths in a shard."""
        return max(self.rule.batch // (Frames.sizes(self.rule.dynamics.noises, self.inner)[1] + 1), 64)


class Moments(NamedTuple):
    """Of samples on the last axis. Those of different shards combine."""

    paths: int
    mean: np.ndarray
    squares: np.ndarray  # about the mean

    @classmethod
    def of(cls, samples: np.ndarray) -> "Moments":
        mean = samples.mean(axis=-1)
        return cls(samples.shape[-1], mean, ((samples - mean[..., None]) ** 2).sum(axis=-1))

    @property
    def standard_error(self) -> np.ndarray:
        return np.sqrt(self.squares / (self.paths * max(self.paths - 1, 1)))


def pool(*shards: Moments) -> Moments:
    paths = sum(shard.paths for shard in shards)
    mean = np.sum([shard.paths * shard.mean for shard in shards], axis=0) / paths
    return Moments(paths, mean, np.sum([s.squares + s.paths * (s.mean - mean) ** 2 for s in shards], axis=0))


def bound_shard(trial: Trial, shard: int, paths: int) -> Moments:
    """Rows, by starting regime: the lower bound, the upper bound, and the loss from sparse decisions."""
    return Moments.of(path_bounds(trial, shard, paths, trial.rule.dynamics.origin))


def path_bounds(trial: Trial, shard: int, paths: int, origin: np.ndarray) -> np.ndarray:
    """As `bound_shard`, for each path. A regime that drives the state has paths of its own, and NaN above."""
    starts = np.arange(len(trial.rule.dynamics.problem.regimes))
    cohorts = starts[:, None] if trial.rule.dynamics.controlled else [starts]
    return np.concatenate([_cohort(trial, shard, paths, origin, cohort) for cohort in cohorts], axis=1)


def _cohort(trial: Trial, shard: int, paths: int, origin: np.ndarray, starts: np.ndarray) -> np.ndarray:
    rule, rng = copy.copy(trial.rule), stream(trial.seed, trial.purpose, shard)
    walker, dynamics, modes, each = rule.walker, rule.dynamics, rule.modes, np.arange(paths)
    frames = Frames(rng, dynamics.noises, walker.parts, paths, trial.inner)
    points = Points(dynamics, np.repeat(origin[:, None], paths, axis=1), rule.kinks)
    now = rule.at(0, points)
    mode = sparse_mode = np.repeat(starts[:, None], paths, axis=1)
    lower, sparse = now.value[starts], now.value[starts]
    best = np.full((len(starts), len(modes), paths), -np.inf)
    best[np.arange(len(starts)), starts] = lower
    for k in range(walker.dates):
        choice, worth = now.policy[mode, each], walker.discount_to(k)
        z, weights = frames.draw()
        z = np.concatenate([z, walker.noise(rng, paths)], axis=2)  # the last sample is the path's own
        residual, ahead, y = (
            np.empty((len(modes), paths)),
            np.empty((len(modes), paths)),
            np.empty((len(origin), paths)),
        )
        for g in range(len(dynamics.motions)):
            on = np.flatnonzero(dynamics.motion_of[choice[0]] == g) if dynamics.controlled else slice(None)
            if not (n := len(each[on])):
                continue
            before = Points(dynamics, np.asarray(points.y)[:, on]) if dynamics.controlled else points
            after, earned = walker.advance(k, before, z[..., on], g, rule.kinks)
            later = rule.at(k + 1, after)
            values = later.value.reshape(len(modes), -1, n)[:, :-1]
            residual[:, on] = walker.discount_over(k) * np.einsum("msp,sp->mp", values, weights[:, on])
            residual[:, on] += np.einsum("isp,sp->ip", earned[:, :-1], weights[:, on])[modes.regime]
            y[:, on], ahead[:, on] = np.asarray(after.y)[:, -n:], later.continuation[:, -n:]
        residual -= now.continuation
        mode = modes.target[mode, choice]
        lower += worth * residual[mode, each]
        if not dynamics.controlled:
            best = _hindsight(
                best, now.continuation + residual, now.value, worth, modes.regime, modes.target, *now.costs
            )
        if trial.sparse:
            held, skips = sparse_mode, k % 2 and not walker.timeline.ends_a_period(k)
            sparse_mode = modes.target[held, modes.regime[held] if skips else now.policy[held, each]]
            regret = now.value[held, each] - now.continuation[sparse_mode, each] if skips else 0
            sparse += worth * (residual[sparse_mode, each] - regret)
        points = Points(dynamics, y)
        now = rule.at(k + 1, points, ahead)
    upper = np.full(lower.shape, np.nan) if dynamics.controlled else best.max(axis=1)
    return np.array([lower, upper, (lower - sparse) * trial.sparse])


@kernel
def _hindsight(
    best: np.ndarray,
    estimate: np.ndarray,
    value: np.ndarray,
    worth: float,
    regime: np.ndarray,
    target: np.ndarray,
    fixed: np.ndarray,
    row: np.ndarray,
    varying: np.ndarray,
) -> np.ndarray:
    """From the best total (start, mode, path) with which each mode is reached at one date, the next."""
    following, gain = np.full(best.shape, -np.inf), np.empty(best.shape[2])
    for m in range(len(target)):
        for j, to in enumerate(target[m]):
            if to < 0:
                continue
            r = row[regime[m], j]
            for p in range(len(gain)):
                gain[p] = worth * (
                    estimate[to, p] - value[m, p] - (fixed[regime[m], j] if r < 0 else varying[r, p])
                )
            for start in range(len(best)):
                for p in range(len(gain)):
                    following[start, to, p] = max(following[start, to, p], best[start, m, p] + gain[p])
    return following
