"""Modes: all that must be remembered of past switches.

`min_stay` and `max_switches` are met exactly by carrying one value per *mode*: a regime, the number of
switches made, and the number of decision dates for which the regime is still locked.
"""

import math
from dataclasses import dataclass

import numpy as np

from dswitch.errors import InputError
from dswitch.problem.model import Problem

_MOST_MODES = 100_000


def _stays(problem: Problem, dates: int) -> list[int]:
    """For each regime, the decision dates from a switch into it until it may be left."""
    lengths = (min(regime.min_stay / problem.horizon * dates, dates + 1) for regime in problem.regimes)
    return [max(1, math.ceil(length * (1 - 1e-9))) for length in lengths]


def _allowances(problem: Problem, dates: int) -> int:
    """How many different numbers of switches left there are. No more can be made than there are dates."""
    cap = problem.max_switches
    return 1 if cap is None else min(cap, dates + 1) + 1


def _check_count(problem: Problem, dates: int) -> None:
    count = sum(_stays(problem, dates)) * _allowances(problem, dates)
    if count > _MOST_MODES:
        raise InputError(
            f"min_stay and max_switches need {count:,} values at each point with {dates:,} dates, over the "
            f"limit of {_MOST_MODES:,}. Use fewer decisions or steps, or drop a cap that never binds."
        )


@dataclass(frozen=True)
class Modes:
    """Every mode of a problem, as one entry of each array."""

    regime: np.ndarray  # its index
    used: np.ndarray  # switches made, if they are capped
    locked: np.ndarray  # decision dates until it may be left
    target: np.ndarray  # (mode, regime chosen): the mode at the next decision date, or -1 if forbidden
    floor: np.ndarray  # 0 where staying for good is known to earn at least that, else -inf

    def __len__(self) -> int:
        return len(self.regime)

    @property
    def starting(self) -> slice:
        """The mode in which each regime starts: free to leave, with every switch left."""
        return slice(self.target.shape[1])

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
        safe &= problem.stock is None  # its limits may force a move at a loss
        regime, spent, lock = (np.array(column) for column in zip(*modes, strict=True))
        return cls(regime, spent, lock, target, np.where(safe, 0.0, -np.inf)[regime])
