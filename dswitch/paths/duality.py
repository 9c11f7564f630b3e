"""Lower and upper bounds on the value, from a rule and one shard of fresh paths.

Let C be the rule's continuation value and v the value that follows from it by the switch. At date k of a
path, take an unbiased estimate Ĉ of E[profit + discounted v at date k + 1]. With D_k the discount to time
0, a policy that goes from mode m_k to m_(k+1) at a cost c_k is worth exactly

    v(0) + E Σ_k D_k (Ĉ[m_(k+1)] - c_k - v[m_k]).

Lower bound: the rule's own policy, for which each term is Ĉ - C.
Upper bound: on each path, the largest sum over all sequences of modes, chosen in hindsight. This is the
martingale dual (Rogers 2002; Haugh and Kogan 2004). Both have only as much noise as C has error.

With a stock, v is linear between the grid's levels. So a policy that is between two of them also earns the
difference between its choice's own value and that v.
"""

import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dswitch.control.hindsight import make_hindsight
from dswitch.control.stock import StockControl
from dswitch.numerics.sampling import Moments, pool, stream
from dswitch.paths.look_ahead import look_ahead
from dswitch.paths.rollout import Date, cohorts, rollout
from dswitch.paths.rule import Rule
from dswitch.paths.sources import Interval, ModelPaths, by_motion
from dswitch.process.noise import Noise
from dswitch.process.points import Points

_LEAST_SHARD = 64  # paths
_STATE_VALUES = 2**19  # unless their samples would have more states than this in all
_STOCK_VALUES = 2**19  # rows times samples that a shard with a stock works on at once
_STOCK_INCREMENTS = 2**26  # and rows times dates times paths that it keeps


class BoundJob(NamedTuple):
    """What the shards of one pair of bounds share."""

    rule: Rule
    seed: int
    purpose: str  # which keeps its random numbers apart from those of other jobs
    inner: int  # about how many samples estimate each expectation, before the rule's `inner_growth`
    every_second_date: bool = False  # also value the policy that skips every second decision

    @property
    def samples(self) -> int:
        """How many really do."""
        return self.rule.averaging.noise.quadrature_size(self.inner * self.rule.inner_growth)

    @property
    def shard(self) -> int:
        """The most paths in a shard."""
        rule, samples = self.rule, self.samples + 1
        if rule.dynamics.problem.stock is None:
            least = min(_LEAST_SHARD, max(_STATE_VALUES // (samples * len(rule.dynamics.origin)), 4))
            return max(rule.batch // samples, least)
        rows = len(rule.modes)
        most = max(min(_STOCK_VALUES // rows, rule.batch) // samples, _LEAST_SHARD)
        return max(min(most, _STOCK_INCREMENTS // (rows * rule.walker.dates)), 2)


class PathBounds(NamedTuple):
    """Each is by (starting regime, path)."""

    lower: np.ndarray
    upper: np.ndarray  # NaN where the regime drives the state, since each choice would change the path
    skipping_loss: np.ndarray  # from deciding on every second date alone; 0 unless the job asks for it


class Bounds(NamedTuple):
    """The means of `PathBounds` over paths."""

    lower: Moments
    upper: Moments
    skipping_loss: Moments


def bound_shard(job: BoundJob, shard: int, paths: int) -> Bounds:
    return Bounds(*map(Moments.of, path_bounds(job, shard, paths, job.rule.dynamics.origin)))


def pool_bounds(*shards: Bounds) -> Bounds:
    return Bounds(*(pool(*parts) for parts in zip(*shards, strict=True)))


def path_bounds(job: BoundJob, shard: int, paths: int, origin: np.ndarray) -> PathBounds:
    """On paths that start at `origin`."""
    found = [_cohort(job, shard, paths, origin, starts) for starts in cohorts(job.rule.walker)]
    return PathBounds(*map(np.concatenate, zip(*found, strict=True)))


def _cohort(job: BoundJob, shard: int, paths: int, origin: np.ndarray, starts: np.ndarray) -> PathBounds:
    rule = copy.copy(job.rule)
    source = _BranchingPaths(rule, stream(job.seed, job.purpose, shard), paths, origin, job.inner)
    control = rule.control
    for date in rollout(rule, source, starts):
        action, decision = date.action, date.decision
        if date.k == 0:
            lower = decision.value[starts] if action.value is None else action.value.copy()
            hindsight = None if rule.dynamics.controlled else make_hindsight(control, starts, lower)
            skipping = _Skipping(rule, starts, lower) if job.every_second_date else None
        elif action.value is not None:
            lower += date.discount * (action.value - date.held.pick(decision.value))
        if date.interval is None:
            break
        residual = date.interval.expected - decision.continuation
        lower += date.discount * action.holding.pick(residual)
        if isinstance(control, StockControl):
            lower += date.discount * control.level_profit(residual, date.held, action.regime)
        if hindsight is not None:
            hindsight.advance(decision, decision.continuation + residual, date.discount)
        if skipping is not None:
            skipping.advance(date, residual)
    upper = np.full(lower.shape, np.nan) if hindsight is None else hindsight.best(decision)
    return PathBounds(lower, upper, np.zeros(lower.shape) if skipping is None else lower - skipping.value)


@dataclass(kw_only=True)
class _Branches(Interval):
    expected: np.ndarray  # Ĉ (mode, path)


class _BranchingPaths(ModelPaths):
    """Fresh paths, from each point of which some more samples go one date ahead, to estimate Ĉ."""

    def __init__(
        self, rule: Rule, rng: np.random.Generator, paths: int, origin: np.ndarray, inner: int
    ) -> None:
        super().__init__(rule.averaging, rng, paths, origin)
        self._rule, self._quadrature = (
            rule,
            rule.averaging.noise.quadrature(rng, paths, inner * rule.inner_growth),
        )
        self._continuation: np.ndarray | None = None  # C where the paths are, if jumps need it

    def advance(self, k: int, points: Points, regime: np.ndarray) -> _Branches:
        rule, walker, problem = self._rule, self.walker, self._rule.dynamics.problem
        inner, weights = self._quadrature.draw()
        noise = Noise.joined([inner, walker.noise.draw(self.rng, self.paths)])  # the last is the path's own
        y, earned = np.empty((len(problem.states), self.paths)), np.empty((len(problem.regimes), self.paths))
        expected, continuation = np.empty((2, len(rule.modes), self.paths))
        guess = self._continuation
        if problem.jumps and guess is None:
            guess = rule.at(k, points).continuation
        for motion, paths, before in by_motion(points, regime):
            arrival = walker.advance(k, before, noise.on_paths(paths), motion, rule.reads_kink_arguments)
            later, own = rule.at(k + 1, arrival.points), slice(-before.shape[0], None)
            expected[:, paths] = look_ahead(
                rule.modes,
                arrival,
                later,
                walker.discount_over(k),
                weights[:, paths],
                None if guess is None else guess[:, paths],
            )
            y[:, paths], earned[:, paths] = np.asarray(arrival.points.y)[:, own], arrival.earned[:, -1]
            continuation[:, paths] = later.continuation[:, own]
        self._continuation = continuation if problem.jumps else None
        return _Branches(y, earned, continuation, expected=expected)


class _Skipping:
    """The value of following the rule on every second date alone, and at the edges of windows in time.

    With free switching, what that loses is about what the rule itself loses by deciding only at its dates.
    """

    def __init__(self, rule: Rule, starts: np.ndarray, initial: np.ndarray) -> None:
        self._rule, self.value = rule, initial.copy()
        self._holding = rule.control.start(starts, initial.shape[1])

    def advance(self, date: Date[_Branches], residual: np.ndarray) -> None:
        skips = date.k % 2 == 1 and not self._rule.walker.timeline.ends_a_period(date.k)
        before, decision = self._holding, date.decision
        self._holding = after = self._rule.control.act(before, decision, may_switch=not skips).holding
        regret = before.pick(decision.value) - after.pick(decision.continuation) if skips else 0
        self.value += date.discount * (after.pick(residual) - regret)
