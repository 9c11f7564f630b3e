"""The tuned scheme's family of lattices: a coarse one that suits the problem, and its refinements."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from dswitch.errors import InputError
from dswitch.inputs import keys
from dswitch.markovian.domain import Domain, explore
from dswitch.markovian.lattice import Lattice
from dswitch.markovian.layout import Layout
from dswitch.markovian.step import Scheme, leaps
from dswitch.methods import DEFAULT_TOLERANCE, Markovian
from dswitch.process.dynamics import Dynamics, Points

# By the number of axes: the first spacing as a share of one step's deviation, the most points that it
# may put in one deviation of the state, and the cells of an axis without noise.
_COARSE = {1: (0.7, 14, 32), 2: (0.9, 6.5, 16), 3: (1.45, 3.2, 8), 4: (1.8, 1.5, 6)}


@dataclass(frozen=True)
class Level:
    """Each refinement in space divides spacings by √2, so that they follow the deviation of a halved step."""

    space: int
    time: int


class Levels:
    def __init__(self, dynamics: Dynamics, method: Markovian) -> None:
        self.dynamics, self.method = dynamics, method
        problem, names = dynamics.problem, dynamics.problem.state_names
        self.tolerance = method.tolerance or DEFAULT_TOLERANCE
        deviations = math.sqrt(2 * math.log(1 / min(max(self.tolerance, 1e-12), 1e-3))) + 0.5
        self.domain = self._bounded(explore(dynamics, deviations))
        wanted = method.points or {}
        self.points: dict[str, Any] = (
            keys.table(wanted, "method.points", names, "state")
            if isinstance(wanted, dict)
            else dict.fromkeys(names, wanted)
        )
        self._rule = _COARSE[min(max(int((self.domain.high > self.domain.low).sum()), 1), 4)]
        self.steps = method.steps or self._first_steps()
        self.spacing = np.array([self._first_spacing(a) for a in range(len(names))])
        self.pinned = bool(self.points)
        # Between decisions the error is of fourth order in the spacing, so a loose tolerance starts coarser.
        loose = (self.tolerance > 3e-4) + (self.tolerance > 3e-3)
        self.rough = any(regime.profit.rough or regime.profit.opaque for regime in problem.regimes)
        smooth = leaps(dynamics) and not (self.rough or self.domain.fixed.any())
        self.first = -loose if smooth and len(names) < 3 else 0
        if self.pinned:  # the range and the step can be tried on a far coarser lattice than a fine one
            given = [
                (self.spacing[a], self._given_spacing(a))
                for a, name in enumerate(names)
                if name in self.points
            ]
            finer = min((natural / own for natural, own in given if own), default=1)
            self.first = min(1 - int(2 * math.log2(finer)), -2) if len(given) == len(names) else -2
        if self.pinned and not method.steps:
            # Steps to match the lattice, found for the coarser one that the error is estimated on.
            ratios = [
                (self.spacing[a] / self._given_spacing(a)) ** (1 if self.domain.fixed[a] else 2)
                for a, name in enumerate(names)
                if name in self.points and self._given_spacing(a)
            ]
            self.steps *= (
                1
                if problem.decisions and dynamics.exact_in_time
                else max(round(min(ratios, default=1) / (4 if problem.decisions else 1)), 1)
            )

    def layout(self, level: Level) -> Layout:
        domain, steps, axes = self.domain, self.steps << level.time, []
        for a, name in enumerate(self.dynamics.problem.state_names):
            given = name in self.points and self._given_spacing(a)
            first = given or self.spacing[a] / (2 * self.pinned or 1)
            spacing = first / (2 if domain.fixed[a] and not self.pinned else math.sqrt(2)) ** level.space
            axes.append(domain.axis(a, spacing, exact_ends=bool(given) or name in (self.method.extent or {})))
        return Layout(Scheme(self.dynamics, Lattice(tuple(axes)), steps), self.method, domain.sample)

    def widened(self, layout: Layout) -> Layout:
        """The same points and more, out to the ends of the present domain, so that only the ends differ."""
        axes = []
        for a, axis in enumerate(layout.scheme.lattice.axes):
            ends = axis.position(np.array([self.domain.low[a], self.domain.high[a]]))
            below, above = max(math.floor(-ends[0]), 0), max(math.floor(ends[1]) + 1 - axis.size, 0)
            axes.append(replace(axis, first=axis.first - below, size=axis.size + below + above))
        steps = layout.scheme.steps * layout.scheme.parts
        return Layout(Scheme(self.dynamics, Lattice(tuple(axes)), steps), self.method, self.domain.sample)

    def allowed(self, values: np.ndarray) -> float:
        """The error that the tolerance allows. A value of 0 is as good as rounding in the payoffs
        lets it be."""
        return max(
            float(self.tolerance * np.abs(values).max()), min(self.tolerance, 1e-8) * self._stakes / 10
        )

    @cached_property
    def _stakes(self) -> float:
        """The typical size of a profit or a gain."""
        problem = self.dynamics.problem
        scope = Points(self.dynamics, self.domain.sample[:, ::16]).scope(problem.horizon)
        sizes = [
            np.median(np.abs(scope[r.profit]) * problem.horizon + np.abs(scope[r.terminal]))
            for r in problem.regimes
        ]
        return float(np.nan_to_num(sizes, posinf=0).max())

    def _given_spacing(self, a: int) -> float:
        width = self.domain.high[a] - self.domain.low[a]
        return float(width / (self.points[self.dynamics.problem.state_names[a]] - 1))

    def _bounded(self, domain: Domain) -> Domain:
        """The domain with the user's extents."""
        dynamics, low, high = self.dynamics, domain.low.copy(), domain.high.copy()
        extent = keys.table(self.method.extent, "method.extent", dynamics.problem.state_names, "state")
        for a, state in enumerate(dynamics.problem.states):
            if state.name in extent:
                ends = extent[state.name]
                if not ends[0] <= state.initial <= ends[1] or (dynamics.log[a] and ends[0] <= 0):
                    also = ", and start above 0 because the state is stepped in logs" * dynamics.log[a]
                    raise InputError(
                        f"method.extent.{state.name}: "
                        f"it must include the initial value {state.initial:g}{also}."
                    )
                low[a], high[a] = np.clip(
                    np.log(ends) if dynamics.log[a] else ends, dynamics.low[a], dynamics.high[a]
                )
        return replace(domain, low=low, high=high) if extent else domain

    def _speeds(self, a: int) -> list[float] | None:
        """The speeds of an axis without noise, if each regime's is constant."""
        dynamics, speeds = self.dynamics, []
        for motion in dynamics.motions:
            if motion.timed or motion.depends[a].sum() > motion.depends[a, a]:
                return None
            y = np.repeat(dynamics.origin[:, None], 7, axis=1)
            y[a] = np.linspace(self.domain.low[a], self.domain.high[a], 9)[1:-1]
            drift = np.ravel(motion.coefficients([(0.0, 1.0)], y, [a])[0][0])
            if np.ptp(drift) > 1e-12 * abs(drift[0]):
                return None
            speeds += [abs(float(drift[0]))] if drift[0] else []
        return speeds

    def _first_steps(self) -> int:
        dynamics, domain, problem = self.dynamics, self.domain, self.dynamics.problem
        if problem.decisions and dynamics.exact_in_time:
            return problem.decisions
        rate = dynamics.rate()
        if not all(motion.gaussian for motion in dynamics.motions):
            rate = max(rate, dynamics.rate((domain.high - domain.low) / 2) / 2)
        wanted = math.ceil(min(max(8, 3 * rate * problem.horizon, 2 * dynamics.clock.turns), 8192))
        if problem.decisions:
            return problem.decisions * math.ceil(wanted / problem.decisions)
        # Jumps between dates make the error erratic, so put them on dates where that is affordable.
        stays = [regime.min_stay for regime in problem.regimes if 0 < regime.min_stay < problem.horizon]
        journeys = [
            abs(limit - dynamics.origin[a]) / speed
            for a in np.flatnonzero(domain.fixed & (domain.high > domain.low)).tolist()
            for speed in self._speeds(a) or ()
            for limit in (dynamics.low[a], dynamics.high[a])
        ]
        breaks = dynamics.clock.breaks.tolist()
        wanted = max(wanted, *(min(math.ceil(problem.horizon / stay), 256) for stay in stays), 0)
        most = max(4 * wanted, 400 if len(dynamics.origin) < 3 else 64, len(breaks) + 1)
        steps = dynamics.clock.aligned(wanted, most, [*stays, *breaks, *journeys])

        def excess(n: int) -> float:  # a stay is rounded up to whole steps
            return sum((-stay / problem.horizon * n + 1e-6) % 1 for stay in stays) / n

        return steps if excess(steps) < 1e-5 / steps else min(range(wanted, 4 * wanted + 1), key=excess)

    def _first_spacing(self, a: int) -> float:
        dynamics, domain, problem = self.dynamics, self.domain, self.dynamics.problem
        share, densest, cells = self._rule
        width = domain.high[a] - domain.low[a]
        if width == 0:
            return 1.0
        if domain.fixed[a]:
            speeds = self._speeds(a) or []
            moves = [speed * problem.horizon / self.steps for speed in speeds]
            # If every move is a whole number of cells, nothing is interpolated and no kink is blurred.
            ratios = [length / width for length in (*moves, dynamics.origin[a] - domain.low[a])]
            count = math.lcm(*(Fraction(ratio).limit_denominator(4096).denominator for ratio in ratios))
            whole = all(abs(ratio * count - round(ratio * count)) < 1e-7 for ratio in ratios)
            if speeds and whole and count <= 16 * cells:
                return float(width / count / math.ceil(cells / 2 / count))
            return float(width / cells / (2 if speeds else 1))
        spread = domain.spread[a] or width / 8
        volatilities = [motion.spread[a] for motion in dynamics.motions if motion.spread[a] > 0]
        steps = problem.decisions if problem.decisions and leaps(dynamics) else self.steps
        step = min(volatilities, default=math.inf) * math.sqrt(problem.horizon / max(steps, 8))
        spacing = share * min(step, spread / math.sqrt(8))
        return float(min(max(spacing, spread / densest, width / (60 * densest)), width / cells))
