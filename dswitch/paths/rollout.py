"""A rule at work along paths: the one forward loop.

Simulation, bounds and error estimates add up its dates.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic

import numpy as np

from dswitch.control.choice import Decision
from dswitch.control.control import Action, Holding
from dswitch.paths.rule import Rule
from dswitch.paths.sources import Interval, IntervalKind, PathSource
from dswitch.paths.walker import Walker
from dswitch.process.points import Points


@dataclass(frozen=True)
class Date(Generic[IntervalKind]):
    """One decision date of a rollout."""

    k: int
    discount: float  # from this date to time 0
    points: Points  # where the paths are
    decision: Decision  # what the rule says there, for every mode
    held: Holding  # what the date is reached with
    action: Action  # what is done
    interval: IntervalKind | None  # what happens until the next date; None at the horizon

    def earned(self, walker: Walker, points: Points, interval: Interval | None) -> np.ndarray:
        """What the action brings (start, path), in the money of time 0: on the date's own points and
        interval, or on their twins'."""
        earned = walker.control.payment(self.action, points, self.k, walker.time(self.k))
        if interval is not None:
            earned = earned + walker.control.profit(self.action, self.k, interval.earned, interval.by_level)
        return walker.discount_to(self.k) * earned


def rollout(rule: Rule, source: PathSource[IntervalKind], starts: np.ndarray) -> Iterator[Date[IntervalKind]]:
    """Follow the rule along the source's paths, from each of the starting regimes `starts`.

    The starting regimes share the paths, so they must be one of `cohorts`.
    """
    walker, control = rule.walker, rule.control
    y, continuation = source.start(), None
    holding = control.start(starts, y.shape[1])
    for k in range(walker.dates + 1):
        points = rule.points(y)
        decision = rule.at(k, points, continuation)
        action = control.act(holding, decision, source.may_switch(k))
        interval = source.advance(k, points, action.regime[0]) if k < walker.dates else None
        yield Date(k, walker.discount_to(k), points, decision, holding, action, interval)
        if interval is not None:
            y, continuation, holding = interval.y, interval.continuation, action.holding


def cohorts(walker: Walker) -> list[np.ndarray]:
    """Groups of starting regimes that can share paths: all together, unless the regime drives the state."""
    starts = walker.control.feasible_starts
    return list(starts[:, None]) if walker.dynamics.controlled else [starts]


def by_regime(values: np.ndarray, walker: Walker, fill: float = np.nan) -> np.ndarray:
    """Values for the cohorts' regimes, with `fill` for those from which a stock's limits cannot be met."""
    regimes = len(walker.dynamics.problem.regimes)
    if len(values) == regimes:
        return values
    found = np.full((regimes, *values.shape[1:]), fill, values.dtype)
    found[walker.control.feasible_starts] = values
    return found
