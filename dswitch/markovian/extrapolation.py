"""The limit of a sequence of ever finer solves, and its error.

Each lattice halves the step, or the squared spacing, or both. Richardson's extrapolation removes the terms
whose order is known. The error of what is left comes from how fast the sequence closes in, so it does not
rest on those orders being right.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dswitch.markovian.step import InitialValues

_SLOWEST = 0.8  # the largest ratio of one change to the last that is believed
_NOT_FIRST_ORDER, _HALF_ORDER = 0.58, 0.5**0.5  # a ratio that is clearly above 1/2, and the next likely one
# The least error, as a share of the value. Jumps are located, in state and in time, to about 1e-8.
_LEAST_ERROR, _LEAST_IF_IRREGULAR = 1e-13, 3e-8


class Limit(NamedTuple):
    """By starting regime."""

    value: np.ndarray
    error: np.ndarray


class Convergence(NamedTuple):
    """What is expected of a sequence.

    Attributes:
        orders: The powers of the step to extrapolate away. With free switching the error is of first
            order. Where the best place to switch is a jump or a cap of a cost, a path that is looked at
            only once a step overshoots it, which adds a term of order 1/2 (Broadie, Glasserman and Kou 1997).
        irregular: Whether the sequence may close in slowly or unevenly, so that two lattices can agree by
            chance. More lattices are then compared.
    """

    orders: tuple[float, ...]
    irregular: bool

    @property
    def least_lattices(self) -> int:
        """How many lattices it takes to estimate the error."""
        return max(len(self.orders), 1) + 3 if self.irregular else 3

    def limit(self, lattices: Sequence[InitialValues]) -> Limit:
        """The initial values and their errors, from two lattices or more.

        Just short of a boundary, every coarse solve switches at once, and they agree on a wrong value. The
        value of staying gives that away: with free switching it tends to the value itself, and otherwise
        its own error may reach above it.
        """
        best, staying = (np.array(column) for column in zip(*lattices, strict=True))
        (value, error), stay = self._limit(best), self._limit(staying)
        hidden = 2 * (stay.value - value) if self.orders else stay.value + stay.error - value
        has_switched = (best[-3:] > staying[-3:]).any(axis=0)
        return Limit(value, np.where(has_switched, np.maximum(error, hidden), error))

    def _limit(self, values: np.ndarray) -> Limit:
        """Of values (lattice, regime)."""
        changes = np.abs(np.diff(values, axis=0))
        if len(values) == 2:
            return Limit(
                _extrapolated(values, self.orders[:1])[-1], (4 if self.irregular else 2) * changes[-1]
            )
        slow = self._beyond_first_order(changes) if self.orders == (1.0,) else 0.0
        # With few lattices, the change before the last is one of a sequence that is less extrapolated.
        last = changes[-1]
        for order in self.orders[: len(values) - 2]:
            last, values = changes[-1], _extrapolated(values, [order])
            changes = np.abs(np.diff(values, axis=0))
        before, last = changes[-2] if len(changes) > 1 else last, changes[-1]
        # A sequence whose changes shrink by a ratio r has r / (1 - r) of its last change to go. The rest is
        # a margin, for a ratio that rises as a slower term takes over, and for a last change small by chance.
        ratio = min(last.max() / (before.max() or 1), _SLOWEST)
        to_go = ratio / (1 - ratio) + 2 * ratio
        if self.irregular:
            earlier = changes[-3] if len(changes) > 2 else before
            error = np.max([last * max(to_go, 2), 1.25 * before, earlier / 4], axis=0)
        else:
            error = np.maximum(last * max(to_go, 1), before / 4)
        error = np.maximum(error, slow)
        least = _LEAST_IF_IRREGULAR if self.irregular else _LEAST_ERROR
        return Limit(values[-1], np.maximum(error, error.max() / 4) + least * np.abs(values[-1]))

    def _beyond_first_order(self, changes: np.ndarray) -> np.ndarray | float:
        """What extrapolation at first order leaves, if the changes (lattice, regime) shrink more slowly."""
        largest = changes[-4:].max(axis=1)
        ratio = (largest[-1] / largest[0]) ** (1 / (len(largest) - 1)) if largest[0] else 0.0
        if ratio <= _NOT_FIRST_ORDER:
            return 0.0
        ratio = min(max(ratio, _HALF_ORDER) if self.irregular else ratio, _SLOWEST)
        return np.asarray(1.5 * changes[-2:].mean(axis=0) * (ratio / (1 - ratio) - 1))


def _extrapolated(values: np.ndarray, orders: Sequence[float]) -> np.ndarray:
    """One lattice fewer for each order, without the term of that power of the step."""
    for order in orders:
        values = (2**order * values[1:] - values[:-1]) / (2**order - 1)
    return values
