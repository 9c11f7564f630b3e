"""The tuned scheme's family of lattices: a coarse one that suits the problem, and its refinements."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dswitch.errors import InputError
from dswitch.inputs import keys
from dswitch.markovian.coarse.layout import CoarseLayout
from dswitch.markovian.coarse.ratios import coarsening, wider
from dswitch.markovian.coarsest import crowding, first_spacings, first_steps
from dswitch.markovian.domain import Domain, explore
from dswitch.markovian.jumps.domain import with_jumps
from dswitch.markovian.lattice import Lattice
from dswitch.markovian.layout import Layout
from dswitch.markovian.scheme import RESOLVED, TunedScheme, can_leap, is_exact_in_time
from dswitch.markovian.survey import survey
from dswitch.markovian.timing import details_in_time
from dswitch.methods import DEFAULT_TOLERANCE, MOST_STEPS, Markovian
from dswitch.process.dynamics import Dynamics
from dswitch.process.points import Points
from dswitch.process.timeline import Timeline

MOST_AXES = 12
_FEW_LEAPS = 8
# Between decisions the error is of fourth order in the spacing, so each of these tolerances that is
# exceeded starts one resolution coarser.
_LOOSE_TOLERANCES = (3e-4, 3e-3)
# By the number of axes: how many times more points the first lattice may have, for a problem that needs them.
_MOST_EXTRA_POINTS = {1: 8, 2: 256, 3: 32}
_FINER_FOR_OVERSHOOT = {1: 2.5, 2: 1.5}  # extrapolating twice magnifies the lattice's own errors


@dataclass(frozen=True)
class Resolution:
    """Each refinement in space divides spacings by √2, so that they follow the deviation of a halved step.
    Each refinement in time halves the step."""

    space: int
    time: int


class Resolutions:
    """The lattices on which one problem may be solved.

    Attributes:
        pinned: Whether the user gave the points. Resolution(0, 0) is then the user's lattice.
        levels: Those of a stock's grid, or None for the usual number.
        first: The `space` of the coarsest resolution.
        rough: Whether a profit may have a kink or a jump.
        overshoots: Whether switching is free, and may be best at a jump or a cap of a cost.
        crowding: How many times closer each axis's points must be, because noises cancel in a payoff.
        irregular: Whether the lattices may close in slowly or unevenly.
    """

    def __init__(self, dynamics: Dynamics, method: Markovian, timeline: Timeline | None = None) -> None:
        """`timeline` gives the dates of method.steps, if they are not equal."""
        self.dynamics, self.method, self._timeline = dynamics, method, timeline
        problem, names = dynamics.problem, dynamics.problem.state_names
        self.levels = method.levels
        self.tolerance = method.tolerance or DEFAULT_TOLERANCE
        check_axes(dynamics)
        # Far enough that the normal's tail is below the tolerance.
        deviations = math.sqrt(2 * math.log(1 / min(max(self.tolerance, 1e-12), 1e-3))) + 0.5
        self.domain = _with_extents(with_jumps(explore(dynamics, deviations), deviations), method.extent)
        if problem.decisions and problem.decisions < _FEW_LEAPS:  # each must reach the state's own tails
            self.domain = replace(self.domain, tails=deviations + 1)
        self.points = _points_by_state(method.points, names)
        self.pinned = bool(self.points)
        self.rough = any(regime.profit.rough or regime.profit.opaque for regime in problem.regimes)

        self.steps = method.steps or first_steps(self.domain)
        self.spacings = first_spacings(self.domain, self.steps)
        self.survey = survey(self.domain, self.spacings, deviations)
        self.overshoots = self.survey.costs is not None and not problem.decisions
        self.irregular = self.survey.irregular or self._has_awkward_limit() or self._has_rough_jumps()
        self.crowding = crowding(self.domain)
        self._crowd()
        self.first = self._first_resolution()
        if self.pinned and not method.steps:
            self.steps *= self._steps_for_given_points()
        fleeting = details_in_time(self.domain, self.timeline(Resolution(0, 0)))
        self.survey.details += fleeting
        self.irregular |= bool(fleeting) and not problem.decisions

    def lattice(self, resolution: Resolution) -> Lattice:
        domain, axes = self.domain, []
        for a, name in enumerate(self.dynamics.problem.state_names):
            if domain.unit[a]:
                axes.append(domain.unit_axis(a))
                continue
            given = self._given_spacing(a)
            # Beside axes that the user fixed, the others are as fine as the first answer would be.
            first = given or (self.spacings[a] / 2 if self.pinned else self.spacings[a])
            ratio = 2 if domain.fixed[a] and not self.pinned else math.sqrt(2)
            exact_ends = bool(given) or name in (self.method.extent or {})
            spacing = first / ratio**resolution.space
            axes.append(domain.axis(a, spacing if exact_ends else self._astride(a, spacing), exact_ends))
        return Lattice(tuple(axes))

    def timeline(self, resolution: Resolution) -> Timeline:
        """The user's steps are equal. Finer ones, which only estimate their error, need not be."""
        if self.steps << resolution.time > MOST_STEPS:
            raise InputError(
                f"The plan does not fit: the lattice would take {self.steps << resolution.time:,} steps, "
                f"over the limit of {MOST_STEPS:,}. Lower method.points, or give method.steps."
            )
        if self.method.steps and not resolution.time:
            return self._timeline or Timeline.even(self.dynamics.problem.horizon, self.steps)
        return self.dynamics.timeline(self.steps, resolution.time)

    def layout(self, resolution: Resolution) -> Layout:
        return self._layout(self.lattice(resolution), self.timeline(resolution))

    def given_and_coarser(self) -> tuple[Layout, Layout]:
        """The user's lattice, and one with twice the spacing from which its error is estimated."""
        given, coarser = self.layout(Resolution(0, 0)), Resolution(-2, 0)
        return given, self._layout(self.lattice(coarser), self.timeline(coarser), finer=given)

    def least_work(self, resolution: Resolution) -> float:
        """A floor under the work of a resolution, which takes no time to find however fine the
        resolution is."""
        steps = self.steps << resolution.time
        if steps > MOST_STEPS:
            return math.inf
        return float(self.lattice(resolution).size) * len(self.dynamics.problem.regimes) * steps

    def widened(self, layout: Layout, domain: Domain) -> Layout:
        """The coarsest layout's points and more, out to the ends of `domain`. Only the ends differ."""
        axes = []
        for a, axis in enumerate(layout.scheme.lattice.axes):
            ends = axis.position(np.array([domain.low[a], domain.high[a]]))
            below, above = max(math.floor(-ends[0]), 0), max(math.floor(ends[1]) + 1 - axis.size, 0)
            axes.append(replace(axis, first=axis.first - below, size=axis.size + below + above))
        return self._layout(Lattice(tuple(axes)), self.timeline(Resolution(self.first, 0)))

    def allowed(self, values: np.ndarray) -> float:
        """The error that the tolerance allows. Near 0, it is what rounding in the payoffs leaves."""
        rounding = min(self.tolerance, 1e-8) * self.payoff_scale / 10
        return max(float(self.tolerance * np.abs(values).max()), rounding)

    @cached_property
    def payoff_scale(self) -> float:
        """The typical size of a profit or a gain."""
        problem = self.dynamics.problem
        scope = Points(self.dynamics, self.domain.sample[:, ::16]).scope(problem.horizon)
        sizes = [
            np.median(np.abs(scope[r.profit]) * problem.horizon + np.abs(scope[r.terminal]))
            for r in problem.regimes
        ]
        return float(np.nan_to_num(sizes, posinf=0).max())

    def _astride(self, a: int, spacing: float) -> float:
        """A spacing near this one that puts a cost's jump half way between two points.

        A switch is averaged along one axis only. On the others, this is the next best thing.
        """
        sharp = self.survey.costs
        if sharp is None or a not in sharp.axes[1:]:
            return spacing
        distance = abs(sharp.edges[sharp.axes.index(a)] - self.dynamics.origin[a])
        return float(distance / (math.floor(distance / spacing) + 0.5)) if distance > spacing else spacing

    def _layout(self, lattice: Lattice, timeline: Timeline, finer: Layout | None = None) -> Layout:
        scheme = TunedScheme(self.dynamics, lattice, timeline, self.survey, self.levels)
        sample = self.domain.sample
        coarse = coarsening(scheme, self.method.tolerance if self.pinned else self.tolerance, sample)
        if coarse and finer:
            coarse = wider(coarse, scheme, finer.ratios)
        if coarse:
            return CoarseLayout(scheme, self.method, sample, coarse)
        return Layout(scheme, self.method, sample)

    def _has_awkward_limit(self) -> bool:
        """Whether paths reach a limit at which their volatility changes. A step is only approximate there."""
        dynamics, domain = self.dynamics, self.domain
        reached = (domain.low <= dynamics.low) | (domain.high >= dynamics.high)
        return any(
            (reached & motion.has_volatility & ~motion.constant_volatility).any()
            for motion in dynamics.motions
        )

    def _has_rough_jumps(self) -> bool:
        """Whether a jump's own coefficients have kinks, or no diffusion smooths those of a payoff
        that jumps."""
        dynamics, problem = self.dynamics, self.dynamics.problem
        if not problem.jumps:
            return False
        names = np.array(problem.state_names)
        refined, noisy = set(names[self.domain.is_refined]), set(names[dynamics.has_volatility])
        jumping = set(names[dynamics.reached_by_jumps]) & refined - noisy
        own = [(c, {jump.name, *refined}) for jump in problem.jumps for c in jump.coefficients]
        return any((c.rough or c.opaque) and c.uses & varying for c, varying in own) or any(
            payoff.uses & jumping and not payoff.uses & noisy for payoff in problem.payoffs
        )

    def _crowd(self) -> None:
        """Bring the first points closer together where the problem needs it, as far as that is affordable."""
        dynamics, domain = self.dynamics, self.domain
        axes, factors = int((domain.high > domain.low).sum()), self.crowding.copy()
        if self.survey.costs is not None and self.overshoots:
            factors[self.survey.costs.axes[0]] *= _FINER_FOR_OVERSHOOT.get(axes, 1)
        timeline = dynamics.timeline(self.steps)
        has_windows = len(dynamics.clock.breaks) > 0 and any(
            "t" in cost.uses and cost.uses != {"t"} for cost in dynamics.problem.costs.values()
        )
        self.irregular |= has_windows and not dynamics.problem.decisions
        if has_windows and not timeline.is_even:
            # The kink that a window leaves when it closes is smoothed only by the short steps inside it.
            deviations = np.min([m.spread for m in dynamics.motions], axis=0) * math.sqrt(
                min(timeline.lengths)
            )
            noisy = deviations > 0
            factors[noisy] = np.maximum(
                factors[noisy], 2 * RESOLVED * self.spacings[noisy] / deviations[noisy]
            )
        has_stays = any(regime.min_stay for regime in dynamics.problem.regimes)
        if has_stays and not dynamics.problem.decisions:  # the dates cannot all be where they should be
            even = Timeline.even(dynamics.problem.horizon, self.steps)
            self.irregular |= len(even.missed(dynamics.clock.breaks.tolist())) > 0
        most = _MOST_EXTRA_POINTS.get(axes, 1)
        if factors.prod() > most:
            self.irregular = True
            factors **= math.log(most) / math.log(factors.prod())
        self.spacings /= factors

    def _first_resolution(self) -> int:
        names = self.dynamics.problem.state_names
        if not self.pinned:
            smooth = can_leap(self.dynamics) and not (self.rough or self.irregular or self.domain.fixed.any())
            return (
                -sum(self.tolerance > loose for loose in _LOOSE_TOLERANCES)
                if smooth and len(names) < 3
                else 0
            )
        if len(self.points) < len(names):
            return -2
        # The range and the step can be tried on a far coarser lattice than a fine one.
        finer = min(self._fineness().values(), default=1)
        return min(-int(2 * math.log2(finer)), -2)

    def _steps_for_given_points(self) -> int:
        """The multiple of the first steps that matches the user's lattice."""
        problem = self.dynamics.problem
        if is_exact_in_time(self.dynamics):
            return 1
        ratios = [finer if self.domain.fixed[a] else finer**2 for a, finer in self._fineness().items()]
        return max(round(min(ratios, default=1) / (4 if problem.decisions else 1)), 1)

    def _fineness(self) -> dict[int, float]:
        """How many times closer than the first lattice's the points are, on each axis that the user fixed."""
        given = {a: self._given_spacing(a) for a in range(len(self.spacings))}
        return {a: self.spacings[a] / spacing for a, spacing in given.items() if spacing}

    def _given_spacing(self, a: int) -> float:
        """0 if the user left the axis open, or if it has one point."""
        points = self.points.get(self.dynamics.problem.state_names[a])
        return (
            float((self.domain.high[a] - self.domain.low[a]) / (points - 1))
            if points and not self.domain.unit[a]
            else 0.0
        )


def check_axes(dynamics: Dynamics) -> None:
    """Refuse, before any planning, more states than any lattice can hold."""
    regimes = dynamics.problem.regimes
    moves = [
        dynamics.jumps.moved[a]
        or any(regime.drift[a].constant != 0 or regime.volatility[a].constant != 0 for regime in regimes)
        for a in range(len(dynamics.origin))
    ]
    if sum(moves) > MOST_AXES:
        raise InputError(
            f"state: {sum(moves)} states move, and a lattice takes at most {MOST_AXES}; beyond four it is "
            "rarely fine enough. Use the marginal method, in which the regime must not drive the state."
        )


def _points_by_state(points: int | Mapping[str, int] | None, names: list[str]) -> dict[str, int]:
    if isinstance(points, int):
        return dict.fromkeys(names, points)
    return keys.table(points, "method.points", names, "state")


def _with_extents(domain: Domain, extent: Mapping[str, object] | None) -> Domain:
    """The domain, with the user's range on the axes that have one."""
    dynamics, low, high = domain.dynamics, domain.low.copy(), domain.high.copy()
    ranges = keys.table(extent, "method.extent", dynamics.problem.state_names, "state")
    for a, state in enumerate(dynamics.problem.states):
        if state.name not in ranges:
            continue
        ends = ranges[state.name]
        if not ends[0] <= state.initial <= ends[1] or (dynamics.log[a] and ends[0] <= 0):
            also = ", and start above 0 because the state is stepped in logs" if dynamics.log[a] else ""
            raise InputError(
                f"method.extent.{state.name}: it must include the initial value {state.initial:g}{also}."
            )
        low[a], high[a] = np.clip(
            np.log(ends) if dynamics.log[a] else ends, dynamics.low[a], dynamics.high[a]
        )
    return replace(domain, low=low, high=high) if ranges else domain
