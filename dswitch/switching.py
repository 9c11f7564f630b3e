"""The switching step that both methods and the policy tools share.

`min_stay` and `max_switches` are met exactly by carrying one value per *mode*: a regime, the number of
switches left, and the number of decision dates for which the regime is still locked.
"""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from dswitch.errors import InputError
from dswitch.numerics.simd import LANES, if_greater, kernel, load_first, prefetch, splat, store_lanes
from dswitch.problem.model import Problem
from dswitch.process.dynamics import Points

_MOST_MODES = 100_000


def _stays(problem: Problem, dates: int) -> list[int]:
    """For each regime, the decision dates from a switch into it until it may be left."""
    lengths = (min(regime.min_stay / problem.horizon * dates, dates + 1) for regime in problem.regimes)
    return [max(1, math.ceil(length * (1 - 1e-9))) for length in lengths]


def _allowances(problem: Problem, dates: int) -> int:
    """How many different numbers of switches left there are. A cap that cannot bind is dropped."""
    cap = problem.max_switches
    return 1 if cap is None else min(cap, dates + 1) + 1


def _check_count(problem: Problem, dates: int) -> None:
    count = sum(_stays(problem, dates)) * _allowances(problem, dates)
    if count > _MOST_MODES:
        raise InputError(
            f"min_stay and max_switches need {count:,} values at each point with {dates:,} dates, "
            "over the limit "
            f"of {_MOST_MODES:,}. Use fewer decisions or steps, or drop a cap that never binds."
        )


@dataclass(frozen=True)
class Modes:
    """The first modes are the regimes themselves, unlocked and with every switch left."""

    regime: np.ndarray
    used: np.ndarray  # switches made, if they are capped
    locked: np.ndarray
    target: np.ndarray  # (mode, regime chosen): the mode at the next decision date, or -1 if forbidden
    floor: np.ndarray  # 0 where staying for good is known to earn at least that, else -inf

    def __len__(self) -> int:
        return len(self.regime)

    @classmethod
    def of(cls, problem: Problem, dates: int) -> "Modes":
        """The modes when decisions are `horizon / dates` apart."""
        _check_count(problem, dates)
        stays, q = _stays(problem, dates), len(problem.regimes)
        spend = int(problem.max_switches is not None)
        modes = [
            (i, used, locked)
            for used in range(_allowances(problem, dates))
            for locked in range(max(stays))
            for i in range(q)
            if locked < stays[i]
        ]
        index = {mode: m for m, mode in enumerate(modes)}
        target = np.full((len(modes), q), -1)
        for m, (i, used, locked) in enumerate(modes):
            target[m, i] = index[i, used, max(locked - 1, 0)]
            for j in range(q):
                if not locked and (i, j) in problem.costs:
                    target[m, j] = index.get((j, used + spend, stays[j] - 1), -1)
        gains = [(r.profit.constant, r.terminal.constant) for r in problem.regimes]
        safe = np.array([all(gain is not None and gain >= 0 for gain in pair) for pair in gains])
        regime, spent, lock = (np.array(column) for column in zip(*modes, strict=True))
        return cls(regime, spent, lock, target, np.where(safe, 0.0, -np.inf)[regime])


class Costs(NamedTuple):
    """Switching costs on a block of points: a number for each pair, or a row of `varying`."""

    fixed: np.ndarray
    row: np.ndarray
    varying: np.ndarray

    @classmethod
    def at(cls, points: Points, t: float) -> "Costs":
        """The costs of a switch at time t.

        With free switching, the owner may act an instant before or after a cost jumps. So at such a time
        each cost is the least of the three, whether a window is written with `<` or with `<=`.
        """
        dynamics, shape = points.dynamics, points.shape
        problem, q = dynamics.problem, len(dynamics.problem.regimes)
        scopes = [points.scope(side) for side in dynamics.switching_times(t)]
        fixed, row = np.zeros((q, q)), np.full((q, q), -1)
        rows: dict[Any, int] = {}
        varying_values = {}
        for pair, cost in problem.costs.items():
            value = reduce(np.minimum, [scope.checked(cost, may_forbid=True) for scope in scopes])
            if np.ndim(value):
                row[pair] = rows.setdefault(cost, len(rows))
                varying_values[row[pair]] = value
            else:
                fixed[pair] = value
        varying = np.empty((len(rows), *shape))
        for r, value in varying_values.items():
            varying[r] = value
        return cls(fixed, row, varying.reshape(len(rows), math.prod(shape)))

    def paid(self, origin: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The cost at each point (the last axis) of that point's own switch."""
        cost, row = self.fixed[origin, target], self.row[origin, target]
        if len(self.varying):
            cost = np.where(row < 0, cost, self.varying[row, np.arange(self.varying.shape[1])])
        return cost


def switch(modes: Modes, continuation: np.ndarray, costs: Costs) -> tuple[np.ndarray, np.ndarray]:
    """v_i = max_j (continuation_j - c_ij), and the regime j that attains it; a tie stays in i."""
    continuation = np.ascontiguousarray(continuation, dtype=float)
    value, policy = np.empty(continuation.shape), np.empty(continuation.shape, np.int16)
    flat = (len(modes), -1)
    choose(
        continuation.reshape(flat), modes.regime, modes.target, modes.floor, *costs,
        value.reshape(flat), policy.reshape(flat),
    )  # fmt: skip
    return value, policy


def terminal_gains(modes: Modes, points: Points) -> np.ndarray:
    """The continuation value of each mode at the horizon."""
    problem = points.dynamics.problem
    scope, gains = points.scope(problem.horizon), np.empty((len(modes), *points.shape))
    for m, regime in enumerate(modes.regime):
        gains[m] = scope.checked(problem.regimes[regime].terminal)
    return gains


@kernel
def choose(
    continuation: np.ndarray,
    regime: np.ndarray,
    target: np.ndarray,
    floor: np.ndarray,
    fixed: np.ndarray,
    row: np.ndarray,
    varying: np.ndarray,
    value: np.ndarray,
    policy: np.ndarray,
) -> None:
    modes, n = continuation.shape
    splat(0.0)
    for p in range(0, n, LANES):
        count = min(LANES, n - p)
        for m in range(modes):
            i = regime[m]
            prefetch(continuation, m * n + p + 16 * LANES)
            best, least = load_first(continuation, target[m, i] * n + p, count), splat(floor[m])
            best = if_greater(least, best, least, best)
            choice = splat(float(i))
            for j in range(target.shape[1]):
                to = target[m, j]
                if to < 0 or j == i:
                    continue
                rival, least = load_first(continuation, to * n + p, count), splat(floor[to])
                rival = if_greater(least, rival, least, rival)
                if row[i, j] < 0:
                    rival = rival - splat(fixed[i, j])
                else:
                    rival = rival - load_first(varying, row[i, j] * n + p, count)
                choice = if_greater(rival, best, splat(float(j)), choice)
                best = if_greater(rival, best, rival, best)
            store_lanes(value, m * n + p, count, best)
            store_lanes(policy, m * n + p, count, choice)
