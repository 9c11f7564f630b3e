"""The continuation value on one block: C_i(x) = E[profit of i over the step + discounted v_i(X') | X = x]."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from dswitch.markovian import averages, kinks
from dswitch.markovian.lattice import Box, extents, union, within
from dswitch.markovian.passes import NOTHING, Pass
from dswitch.markovian.scheme import Scheme
from dswitch.numerics.buffers import scratch
from dswitch.problem.coefficients import Coefficient
from dswitch.process.points import Points

_CACHED = 2**16  # values that a chain takes at a time, so that its passes stay in the processor's cache

_KEPT_BYTES = 2**26  # of the chains to a leap's parts. A leap may have thousands, so the rest are made again.

Chain = list[Pass]


class _PartChains:
    """Under one motion, the chains from a date to the end of each part of its leap, but the last."""

    def __init__(self, scheme: Scheme, box: Box, h: float, motion: int) -> None:
        self._scheme, self._box, self._h, self._motion = scheme, box, h, motion
        self._kept: list[Chain] = []
        self._parts, self.window, size = range(1, scheme.parts), box, 0
        for chain in map(self._make, self._parts):
            self.window, size = union(self.window, chain[0].window), size + _nbytes(chain)
            if size <= _KEPT_BYTES:
                self._kept.append(chain)

    def __iter__(self) -> Iterator[Chain]:
        return itertools.chain(self._kept, map(self._make, self._parts[len(self._kept) :]))

    def _make(self, part: int) -> Chain:
        return self._scheme.operators(part / self._scheme.parts * self._h)[self._motion].chain(self._box, 0.0)


class Continuation:
    """For steps of length h. What does not change with time is worked out once."""

    def __init__(self, scheme: Scheme, box: Box, h: float) -> None:
        self.scheme, self.box, self.h = scheme, box, h
        dynamics, regimes = scheme.dynamics, scheme.dynamics.problem.regimes
        self._transitions = scheme.transitions_over(h)
        motion_of_mode = dynamics.motion_of[scheme.modes.regime]
        self._modes_by_motion = [np.flatnonzero(motion_of_mode == g) for g in range(len(dynamics.motions))]
        self._chains = [
            [] if step.motion.time_dependent else step.chain(box, 0.0) for step in self._transitions
        ]
        self._timed_motion = any(motion.time_dependent for motion in dynamics.motions)
        paying = [i for i, regime in enumerate(regimes) if regime.profit.constant != 0]
        self._changing = [i for i in paying if self._timed_motion or "t" in regimes[i].profit.uses]
        stock = dynamics.problem.stock
        self._with_level = [i for i in paying if stock and stock.name in regimes[i].profit.uses]
        self._levels: np.ndarray | None = None  # at which the steady ones among those were last worked out
        # For a profit's expectation, axes without noise are held still: `Earnings.rate` follows them itself.
        self._held_chains = {
            i: self._transitions[dynamics.motion_of[i]].chain(
                box, 0.0, tuple(dynamics.earnings.deterministic_axes(i))
            )
            for i in {*self._changing, *self._with_level}
            if dynamics.earnings.deterministic_axes(i) and not self._timed_motion
        }
        self._part_chains: dict[int, _PartChains] = {}
        self._profits = np.zeros((len(scheme.modes), math.prod(extents(box)))) if paying else None
        if self._profits is not None:
            steady = [i for i in paying if i not in self._changing]
            self._fill_profits(self._profits, steady, 0.0, self._chains)
        if not (self._changing or self._with_level):
            self._part_chains.clear()

    @property
    def nbytes(self) -> int:
        return sum(map(_nbytes, self._chains))

    def fill(self, out: np.ndarray, t: float, later: np.ndarray, window: Box) -> None:
        """Fill out (mode, point) for the step from t, given the values `later` (mode, *window) at its end."""
        chains = self._chains_from(t)
        profits = self._profits_from(t, chains)
        for modes, chain in zip(self._modes_by_motion, chains, strict=True):
            _apply(chain, modes, later, window, out, profits)

    @property
    def profits_change(self) -> bool:
        return bool(self._changing or self._with_level)

    def profits(self, t: float) -> np.ndarray | None:
        """The expected profit (mode, point) of the step from t, or None if no regime has any."""
        return self._profits_from(t, self._chains_from(t)) if self.profits_change else self._profits

    def _chains_from(self, t: float) -> list[Chain]:
        return [
            chain or step.chain(self.box, t)
            for chain, step in zip(self._chains, self._transitions, strict=True)
        ]

    def _profits_from(self, t: float, chains: list[Chain]) -> np.ndarray | None:
        if self._with_level and self._profits is not None:
            self._profits = self._at_new_levels(self._profits, t, chains)
        if self._profits is None or not self._changing:
            return self._profits
        profits = self._profits.copy()
        self._fill_profits(profits, self._changing, t, chains)
        return profits

    def _at_new_levels(self, profits: np.ndarray, t: float, chains: Sequence[Chain]) -> np.ndarray:
        """A stock's end levels follow its limits, so even a steady profit may differ from the last date's."""
        levels = self._profit_levels(t)
        if self._levels is not None and np.array_equal(levels, self._levels):
            return profits
        self._levels, profits = levels, profits.copy()
        self._fill_profits(profits, [i for i in self._with_level if i not in self._changing], t, chains)
        return profits

    def _profit_levels(self, t: float) -> np.ndarray:
        scheme = self.scheme
        levels = scheme.control.profit_levels(
            math.floor(t / scheme.dynamics.problem.horizon * scheme.dates + 1e-9)
        )
        assert levels is not None
        return levels

    def _fill_profits(
        self, profits: np.ndarray, regimes: list[int], t: float, chains: Sequence[Chain]
    ) -> None:
        dynamics = self.scheme.dynamics
        for i in regimes:
            g, held = dynamics.motion_of[i], tuple(dynamics.earnings.deterministic_axes(i))
            if held:
                whole = self._held_chains.get(i) or self._transitions[g].chain(self.box, t, held)
            else:
                whole = chains[g]
            levels = self._profit_levels(t) if i in self._with_level else None
            earned = self._expected_profit(i, t, whole, levels)
            profits[self.scheme.modes.regime == i] = earned[-1]
            if levels is not None:  # the last rows have each regime's profit at each level
                first = len(profits) - (len(dynamics.problem.regimes) - i) * len(levels)
                profits[first : first + len(levels)] = earned

    def _expected_profit(self, i: int, t: float, whole: Chain, levels: np.ndarray | None) -> np.ndarray:
        """Regime i's discounted profit (level, point) over the step, by the trapezoid rule on each of its
        parts.

        `whole` is the chain from t to the step's end.
        """
        scheme, dynamics = self.scheme, self.scheme.dynamics
        h, timed = self.h / scheme.parts, "t" in dynamics.problem.regimes[i].profit.uses
        start, end = dynamics.earnings.weights(h)
        end *= math.exp(dynamics.problem.discount * h)  # a chain brings its own discount
        part_way = self._part_way(dynamics.motion_of[i])
        box = scheme.lattice.grown(union(part_way.window, whole[0].window), kinks.MARGIN)
        rates = self._rates(i, box, t, h, levels)
        earned = (start * _on(rates[0], self.box, box)).reshape(rates.shape[1], -1)
        if not end:
            return earned
        for j, chain in enumerate(itertools.chain(part_way, [whole]), 1):
            window = chain[0].window
            weighted = end * _on(rates[-1], window, box)
            if j < scheme.parts:
                rates = self._rates(i, box, t + j * h, h, levels) if timed else rates
                weighted += start * _on(rates[0], window, box)
            total = np.empty(earned.shape)
            _apply(chain, np.arange(len(weighted)), weighted, window, total, earned)
            earned = total
        return earned

    def _part_way(self, g: int) -> _PartChains:
        if g not in self._part_chains:
            self._part_chains[g] = _PartChains(self.scheme, self.box, self.h, g)
        return self._part_chains[g]

    def _rates(self, i: int, box: Box, t: float, h: float, levels: np.ndarray | None) -> np.ndarray:
        """The profit rate (end, level, *box) that the step's start takes and, if it differs, that
        its end takes."""
        scheme, dynamics, lattice = self.scheme, self.scheme.dynamics, self.scheme.lattice
        profit = dynamics.problem.regimes[i].profit
        ends = (False, True) if dynamics.earnings.ends_differ(i, t, h) else (False,)

        shape = (len(ends), 1 if levels is None else len(levels), *extents(box))

        def rate(y: list[np.ndarray]) -> np.ndarray:
            points = Points(dynamics, y)
            if levels is not None:
                points = points.with_level(levels.reshape(-1, *[1] * y[0].ndim))
            found = np.array([dynamics.earnings.rate(points, i, t, h, end) for end in ends], float)
            return found.reshape(
                shape[0] * shape[1], *(found.shape[1 + (levels is not None) :] or [1] * y[0].ndim)
            )

        if sharp := scheme.survey.profits.get(i):
            return averages.averaged(rate, [profit], dynamics, t + h / 2, lattice, box, sharp).reshape(shape)
        rates = rate(lattice.mesh(box))
        if (profit.rough or profit.opaque) and (axes := smoothed_axes(scheme, [profit])):
            rates = kinks.band_limited(rates, rate, lattice, box, axes, every_step=i in self._changing)
        return np.broadcast_to(rates.reshape(*shape[:2], *rates.shape[1:]), shape)


def _nbytes(chain: Chain) -> int:
    return sum(getattr(step, "nbytes", 0) for step in chain)


def _on(rows: np.ndarray, box: Box, outer: Box) -> np.ndarray:
    return rows[(slice(None), *within(box, outer))]


def smoothed_axes(scheme: Scheme, coefficients: Sequence[Coefficient]) -> list[int]:
    """The axes on which kinks of these coefficients are corrected."""
    names = scheme.dynamics.problem.state_names
    return [a for a in scheme.smoothed if any(names[a] in c.uses for c in coefficients)]


def _apply(
    chain: Chain, modes: np.ndarray, later: np.ndarray, window: Box, out: np.ndarray, add: np.ndarray | None
) -> None:
    """out[modes] = the chain applied to later[modes], plus add[modes]."""
    if chain[0].window != window:
        later = later[(slice(None), *within(chain[0].window, window))]
    count, first = len(modes), int(modes[0])
    if modes[-1] - first >= count:  # not side by side
        part = np.empty((count, out.shape[1]))
        _apply(
            chain, np.arange(count), later[modes], chain[0].window, part, None if add is None else add[modes]
        )
        out[modes] = part
        return
    batch = count if len(chain) == 1 else max(_CACHED * len(later) // later.size, 1)
    for low in range(first, first + count, batch):
        high = min(low + batch, first + count)
        source = later[low:high].ravel()
        for i in range(1, len(chain)):
            target = scratch("even" if i % 2 else "odd", (high - low) * math.prod(extents(chain[i].window)))
            chain[i - 1](source, target, NOTHING)
            source = target
        chain[-1](source, out[low:high].ravel(), NOTHING if add is None else add[low:high].ravel())
