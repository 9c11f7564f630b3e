"""The times at which a method takes its steps."""

import bisect
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

_ON_A_DATE = 1e-6  # of a step


@dataclass(frozen=True)
class Timeline:
    """From 0 to the horizon in periods, each of equal steps. Period i ends at `ends[i]`.

    There is one period unless free switching needs dates at the times when a coefficient jumps.
    """

    ends: tuple[float, ...]
    counts: tuple[int, ...]

    @classmethod
    def even(cls, horizon: float, steps: int) -> "Timeline":
        return cls((horizon,), (steps,))

    @classmethod
    def stored(cls, method: Mapping[str, Any], horizon: float, steps: int) -> "Timeline":
        """Of a result, from its method as resolved."""
        if "periods" not in method:
            return cls.even(horizon, steps)
        return cls(tuple(method["periods"]["ends"]), tuple(method["periods"]["counts"]))

    def record(self) -> dict[str, Any]:
        """What `stored` needs in a result's method."""
        return {} if self.is_even else {"periods": {"ends": list(self.ends), "counts": list(self.counts)}}

    @classmethod
    def through(cls, times: Sequence[float], horizon: float, steps: int) -> "Timeline":
        """Steps no longer than horizon / steps, with a date at each of the rising `times`."""
        even = cls.even(horizon, steps)
        if not len(even.missed(times)):
            return even
        ends = (*times, horizon)
        lengths = np.diff(ends, prepend=0.0) / horizon * steps
        return cls(ends, tuple(max(math.ceil(length - _ON_A_DATE), 1) for length in lengths))

    @classmethod
    def nudged(cls, times: Sequence[float], horizon: float, steps: int) -> "Timeline":
        """Exactly so many steps, with the nearest free date moved to each of the times, if there is room."""
        even, dates = cls.even(horizon, steps), [0]
        for position in even.position(np.asarray(times, dtype=float)):
            dates.append(max(round(position), dates[-1] + 1))
        if dates[-1] >= steps or not len(even.missed(times)):
            return even
        return cls((*times, horizon), tuple(np.diff([*dates, steps]).tolist()))

    @property
    def horizon(self) -> float:
        return self.ends[-1]

    @cached_property
    def steps(self) -> int:
        return self._firsts[-1]

    @property
    def is_even(self) -> bool:
        return len(self.ends) == 1

    @cached_property
    def lengths(self) -> list[float]:
        """The step of each period."""
        spans = itertools.pairwise((0.0, *self.ends))
        return [(end - start) / count for (start, end), count in zip(spans, self.counts, strict=True)]

    def halved(self, times: int) -> "Timeline":
        return Timeline(self.ends, tuple(count << times for count in self.counts))

    def time(self, k: int) -> float:
        """The time of date k, from 0 to `steps`."""
        if len(self.ends) == 1:
            return self.ends[0] * k / self.counts[0]
        i = self._period(k)
        start = self.ends[i - 1] if i else 0.0
        if k == self.steps:
            return self.horizon
        return start + (self.ends[i] - start) * (k - self._firsts[i]) / self.counts[i]

    def length(self, k: int) -> float:
        """The length of the step from date k to date k + 1."""
        return self.lengths[self._period(k) if len(self.ends) > 1 else 0]

    def position(self, t: float | np.ndarray) -> np.ndarray:
        """The index of the date at time t, with a fraction between dates."""
        return np.asarray(np.interp(t, (0.0, *self.ends), self._firsts))

    def ends_a_period(self, k: int) -> bool:
        return k in self._firsts

    def missed(self, times: Sequence[float]) -> np.ndarray:
        """Those of the times that are not dates."""
        positions = self.position(np.asarray(times, dtype=float))
        return np.asarray(times)[np.abs(positions - np.rint(positions)) > _ON_A_DATE]

    @cached_property
    def _firsts(self) -> list[int]:
        """The first date of each period, and then the last date of all."""
        return list(itertools.accumulate(self.counts, initial=0))

    def _period(self, k: int) -> int:
        return min(bisect.bisect_right(self._firsts, k), len(self.counts)) - 1
