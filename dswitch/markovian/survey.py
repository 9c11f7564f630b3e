"""What a coarse lattice could miss, found before any lattice is solved.

Lattices that agree prove nothing if none of them saw the problem. So the coefficients are searched, along
lines through the state space, for jumps, kinks and narrow peaks. Some of those a lattice can average
exactly, at any spacing (`Sharp`). The others it has to resolve (`Detail`).
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dswitch.markovian.domain import Domain
from dswitch.problem.coefficients import Coefficient, Scope
from dswitch.process.dynamics import Dynamics
from dswitch.process.shapes import Peaks, Shapes, ValuesOn, classify, peaks
from dswitch.process.turning import HUGE, Search, TurningPoints, may_turn

_BEYOND = 2.2  # the search covers this many times the lattice's range
_SAMPLES = {False: 2**11, True: 2**16}  # on all lines together, for an expression and for a callable
_LEAST_CELLS = 16  # on one line
_SPLITS = (16, 128, 128, 128)  # of each cell, and then of each part that holds a turning point
_TIMES = 8
_MOST_PLACES, _MOST_LINES = 9, 64  # places on another axis that lines pass through, and lines at one time
_MOST_TURNS = 4096
_SCATTERED, _SUSPECTS = 2**15, 3
_NARROW = 3.0  # first spacings: a peak that is wider shows in the lattice's own values


class Sharp(NamedTuple):
    """How to average a function over lattice cells, where sampling it at the points is not enough."""

    axes: tuple[int, ...]  # the first is searched on every line; the others have fixed turning points
    width: float  # of the narrowest peak or smooth step on the first axis, or inf
    scales: tuple[float, ...]  # on each axis, the length of its quickest smooth change, or inf
    edges: tuple[float, ...]  # on each axis, the jump or kink that is nearest to the start, or NaN


class Detail(NamedTuple):
    """Something that only a fine enough lattice can see."""

    what: str  # for the warning, if it is too fine
    axis: int
    spacing: float  # the largest spacing and step that resolve it
    step: float
    worth: float  # a bound on its effect on the value; inf if it could change the value entirely

    def is_resolved(self, spacings: np.ndarray, h: float) -> bool:
        return bool(spacings[self.axis] <= self.spacing and h <= self.step)


class Remote(NamedTuple):
    """A jump, kink or peak of a payoff beyond the lattice's range."""

    axis: int
    position: float
    worth: float  # a bound on its effect on the value
    size: float  # of the payoff there


@dataclass
class Survey:
    terminal: Sharp | None = None  # of the gains and the costs at the horizon
    costs: Sharp | None = None
    profits: dict[int, Sharp] = field(default_factory=dict)  # by regime
    details: list[Detail] = field(default_factory=list)
    remote: list[Remote] = field(default_factory=list)
    irregular: bool = False  # whether lattices may converge slowly or unevenly


class _Scan(NamedTuple):
    """One coefficient along one axis."""

    coefficient: Coefficient
    axis: int
    lines: np.ndarray
    positions: np.ndarray
    shapes: Shapes
    peaks: Peaks


def survey(domain: Domain, spacings: np.ndarray, deviations: float) -> Survey:
    """`spacings` are the first lattice's, and `deviations` is how far the domain reaches."""
    return _Surveyor(domain, spacings, deviations).run()


class _Surveyor:
    def __init__(self, domain: Domain, spacings: np.ndarray, deviations: float) -> None:
        self.domain, self.spacings, self.deviations = domain, spacings, deviations
        self.dynamics: Dynamics = domain.dynamics
        self.problem = self.dynamics.problem
        self.axes = np.flatnonzero(domain.high > domain.low).tolist()
        self.smoothed = [a for a in self.axes if all(m.has_volatility[a] for m in self.dynamics.motions)]
        self.searched = domain.widened(_BEYOND)
        self.found = Survey()

    def run(self) -> Survey:
        problem, found = self.problem, self.found
        free = not problem.decisions and bool(problem.costs)
        costs = self._scans(list(problem.costs.values()))
        # A payoff's convex kink is never a place to stop at, so the switch smooths it over. A cost is
        # minus a payoff.
        found.costs = self._sharp([s for s in costs if self._is_sharp(s) or self._has(s, s.shapes.bends > 0)])
        if found.costs is not None:
            found.irregular = not problem.decisions or len(found.costs.axes) > 1
        for scan in costs:
            if free or found.costs is None or scan.axis != found.costs.axes[0]:
                self._require(scan, duration=1.0)

        gains = self._scans([regime.terminal for regime in problem.regimes], at_horizon=True)
        found.terminal = self._sharp([scan for scan in (*gains, *costs) if self._is_sharp(scan)])
        found.irregular |= found.terminal is not None and len(found.terminal.axes) > 1
        for scan in gains:
            if not self._is_averaged(scan, found.terminal):
                self._require(scan, duration=1.0, in_time=False)

        profits = self._scans([regime.profit for regime in problem.regimes])
        for i, regime in enumerate(problem.regimes):
            own = [scan for scan in profits if scan.coefficient == regime.profit]
            if any(map(self._is_narrow, own)) and (sharp := self._sharp(list(filter(self._is_sharp, own)))):
                found.profits[i] = sharp
            found.irregular |= any(map(self._is_sharp, own))
            for scan in own:
                if free or not self._is_averaged(scan, found.profits.get(i)):
                    self._require(scan, duration=problem.horizon)

        # A stock's choice is made at the lattice's points, with no averaging, so it must see its prices.
        prices = self._scans([problem.stock.buy, problem.stock.sell]) if problem.stock else []
        if problem.stock:
            found.irregular |= any(map(self._is_sharp, (*prices, *costs)))
            for scan in (*prices, *costs):
                self._require(scan, duration=math.inf)
            found.costs = None

        for scan in (*costs, *gains, *profits, *prices):
            self._note_remote(scan)
        general = [motion.regime for motion in self.dynamics.motions if not motion.gaussian]
        for scan in self._scans([c for regime in general for c in (*regime.drift, *regime.volatility)]):
            found.irregular |= self._has(scan, scan.shapes.matters)
            self._require(scan, duration=math.inf)
        return found

    def _has(self, scan: _Scan, which: np.ndarray) -> bool:
        """Whether any of these turning points is on the lattice."""
        low, high = self.domain.low[scan.axis], self.domain.high[scan.axis]
        return bool((which & (scan.positions >= low) & (scan.positions <= high)).any())

    def _width(self, scan: _Scan) -> float:
        """Of the narrowest peak or smooth step."""
        return float(min(scan.peaks.widths.min(initial=math.inf), scan.shapes.scales.min(initial=math.inf)))

    def _is_narrow(self, scan: _Scan) -> bool:
        # A steep ramp between two kinks is as good as a jump.
        gaps = np.diff(scan.positions[scan.shapes.rough])[np.diff(scan.lines[scan.shapes.rough]) == 0]
        spacing = self.spacings[scan.axis]
        return self._width(scan) < _NARROW * spacing or bool(
            ((gaps > 1e-6 * spacing) & (gaps < spacing)).any()
        )

    def _is_sharp(self, scan: _Scan) -> bool:
        return bool(scan.shapes.jumps.any()) or self._is_narrow(scan)

    def _is_averaged(self, scan: _Scan, sharp: Sharp | None) -> bool:
        if sharp is None or scan.axis not in sharp.axes:
            return False
        return scan.axis == sharp.axes[0] or not scan.coefficient.opaque

    def _sharp(self, scans: list[_Scan]) -> Sharp | None:
        """The first axis is the one on which the turning points are the most closely packed."""
        scans = [scan for scan in scans if scan.axis in self.smoothed]
        scans.sort(key=lambda scan: self._width(scan) / self.spacings[scan.axis])
        if not scans:
            return None
        axes = tuple(dict.fromkeys(scan.axis for scan in scans))
        by_axis = [[scan for scan in scans if scan.axis == a] for a in axes]
        scales = [min(self._scale(scan, is_outer=scan.axis != axes[0]) for scan in own) for own in by_axis]
        return Sharp(axes, self._width(scans[0]), tuple(scales), tuple(map(self._nearest_edge, by_axis)))

    def _scale(self, scan: _Scan, is_outer: bool) -> float:
        """A small disc has only jumps, but its total along one axis is a smooth peak on the other."""
        scale = float(scan.shapes.scales.min(initial=math.inf))
        centres = scan.positions[~scan.shapes.rough]
        is_round = (np.abs(centres[:, None] - scan.peaks.centres) < scan.peaks.widths / 2).any()
        return min(scale, self._width(scan) / 4) if is_outer and is_round and len(self.axes) < 3 else scale

    def _nearest_edge(self, scans: list[_Scan]) -> float:
        """Jumps count before kinks."""
        origin = self.dynamics.origin[scans[0].axis]
        jumps = np.concatenate([scan.positions[scan.shapes.jumps] for scan in scans])
        edges = jumps if len(jumps) else np.concatenate([s.positions[s.shapes.bends > 0] for s in scans])
        return float(edges[np.abs(edges - origin).argmin()]) if len(edges) else math.nan

    def _require(self, scan: _Scan, duration: float, in_time: bool = True) -> None:
        """Ask that the scan's peaks be resolved. A peak's height counts for at most `duration`."""
        a, name = scan.axis, self.problem.state_names[scan.axis]
        for centre, width, height in zip(*scan.peaks, strict=True):
            y = self.dynamics.origin.copy()
            y[a] = centre
            step = self._crossing_time(y, a, width) if in_time and not self.problem.decisions else math.inf
            worth = (height * duration or math.inf) * self._chance(a, centre)
            where = self.dynamics.to_user(y)[a]
            what = f"{scan.coefficient.key} has a narrow peak at {name} = {where:.6g}"
            self.found.details.append(Detail(what, a, width, step, worth))

    def _crossing_time(self, y: np.ndarray, a: int, width: float) -> float:
        """How long a path at y takes to move so far along axis a."""
        times = [math.inf]
        for motion in self.dynamics.motions:
            drift, volatility = motion.local(self.problem.horizon / 2, y, a)
            times += [width / abs(drift)] if drift else []
            times += [(width / volatility) ** 2] if volatility else []
        return float(np.nanmin(times))

    def _chance(self, a: int, position: float) -> float:
        """A generous chance that paths come this far."""
        origin = self.dynamics.origin[a]
        reach = self.domain.high[a] - origin if position > origin else origin - self.domain.low[a]
        if self.domain.fixed[a] or abs(position - origin) <= reach:
            return 1.0
        spread = self.domain.spread[a] or reach / self.deviations
        beyond = (abs(position - origin) - reach) / spread if spread else math.inf
        return max(math.exp(-((self.deviations + beyond - 1) ** 2) / 2), 1e-300)

    def _note_remote(self, scan: _Scan) -> None:
        low, high = self.domain.low[scan.axis], self.domain.high[scan.axis]
        # A feature just inside an end is cut off too: what it leads to lies beyond.
        margin = self.domain.spread[scan.axis]
        outside = scan.shapes.matters & ((scan.positions < low + margin) | (scan.positions > high - margin))
        for position, size in zip(scan.positions[outside], scan.shapes.sizes[outside], strict=True):
            if math.isfinite(size) and not self.domain.fixed[scan.axis]:
                size *= max(self.problem.horizon, 1.0)  # in case it is a profit
                chance = min(self._chance(scan.axis, position), math.exp(-((self.deviations - 2) ** 2) / 2))
                self.found.remote.append(Remote(scan.axis, float(position), size * chance, size))

    def _scans(self, coefficients: Sequence[Coefficient], at_horizon: bool = False) -> list[_Scan]:
        scans, names = [], self.problem.state_names
        for coefficient in dict.fromkeys(coefficients):
            axes = [a for a in self.axes if self._may_turn(coefficient, a)]
            times = np.array([self.problem.horizon])
            if "t" in coefficient.uses and not at_horizon:
                times = np.append(self.dynamics.clock.sample_times(_TIMES), times)
            used = [a for a in self.axes if names[a] in coefficient.uses]
            places = {a: self._places(coefficient, a) for a in used} if axes and len(used) > 1 else {}
            suspects = self._suspects(coefficient, used, times) if places and coefficient.opaque else []
            for a in axes:
                lines = np.column_stack(
                    [self._lines({b: on for b, on in places.items() if b != a}), *suspects]
                )
                if (scan := self._scan(coefficient, a, times, lines)) is not None:
                    scans.append(scan)
        return scans

    def _may_turn(self, coefficient: Coefficient, a: int) -> bool:
        return may_turn(coefficient, self.problem.names, self.problem.state_names[a], self.dynamics.log[a])

    def _places(self, coefficient: Coefficient, a: int) -> list[float]:
        """Where lines should cross axis a, so that they meet whatever lies in a box of the state space."""
        origin, spread = self.dynamics.origin[a], self.domain.spread[a] or self.spacings[a]
        places = [origin]
        if self._may_turn(coefficient, a):
            turns = fixed_turning_points(self.dynamics, [coefficient], a, self._edges(a, _LEAST_CELLS), 0.0)
            places += [
                *(turns[1:] + turns[:-1]) / 2,
                *turns,
                *(turns[:1] - spread / 4),
                *(turns[-1:] + spread / 4),
            ]
        places += [origin - 2 * spread, origin + 2 * spread]
        return np.clip(places[:_MOST_PLACES], self.searched.low[a], self.searched.high[a]).tolist()

    def _suspects(self, coefficient: Coefficient, axes: list[int], times: np.ndarray) -> list[np.ndarray]:
        """Points at which a callable differs the most from its neighbours, among many where paths go.

        Lines through the start can miss a small island, and a callable does not say where it has one.
        """
        dynamics, origin = self.dynamics, self.dynamics.origin
        middles, spreads = (
            np.median(self.domain.sample, axis=1),
            np.maximum(self.domain.spread, self.spacings),
        )
        y: list[Any] = list(origin)
        for a, z in zip(axes, _scattered(len(axes)), strict=True):
            steps = self.spacings[a] * np.array([[-1], [0], [1]])
            y[a] = np.clip(
                (origin[a] + middles[a]) / 2 + spreads[a] * z + steps, dynamics.low[a], dynamics.high[a]
            )
        with np.errstate(all="ignore"):
            values = self.problem.scope(float(times[0]), dynamics.to_user(y))[coefficient]
            rises, falls = values[1] - values[0], values[1] - values[2]
            # How far it is above both neighbours, or below both.
            oddness = np.nan_to_num(
                np.maximum(np.minimum(rises, falls), -np.maximum(rises, falls)), posinf=HUGE
            )
        chosen = [p for p in np.argsort(oddness)[-_SUSPECTS:] if oddness[p] > 0]
        return [np.array([part[1, p] if np.ndim(part) else part for part in y]) for p in chosen]

    def _lines(self, places: dict[int, list[float]]) -> np.ndarray:
        """A point (axis, line) on each line."""
        crossings = list(itertools.islice(itertools.product(*places.values()), _MOST_LINES))
        points = np.repeat(self.dynamics.origin[:, None], len(crossings), axis=1)
        points[list(places)] = np.array(crossings).T
        return points

    def _edges(self, a: int, cells: int) -> np.ndarray:
        return np.linspace(self.searched.low[a], self.searched.high[a], cells + 1)

    def _scan(self, coefficient: Coefficient, a: int, times: np.ndarray, lines: np.ndarray) -> _Scan | None:
        dynamics, count = self.dynamics, len(times) * lines.shape[1]

        def scope_on(line: np.ndarray, positions: np.ndarray) -> Scope:
            y = list(lines[:, line % lines.shape[1]])
            y[a] = np.clip(positions, dynamics.low[a], dynamics.high[a])
            t = times[line // lines.shape[1]] if len(times) > 1 else float(times[0])
            return self.problem.scope(t, dynamics.to_user(y))

        def values_on(line: np.ndarray, positions: np.ndarray) -> np.ndarray:
            return scope_on(line, positions)[coefficient]

        edges = self._edges(a, max(_SAMPLES[coefficient.opaque] // count // _SPLITS[0], _LEAST_CELLS))
        found = Search([coefficient]).run(scope_on, count, edges, _SPLITS)
        if coefficient.opaque:
            found = _with_extremes(found, values_on, count, self._edges(a, (len(edges) - 1) * _SPLITS[0]))
        # The limits of a state are on the lattice already.
        slack = 1e-6 * self.spacings[a]
        keep = (found.position > dynamics.low[a] + slack) & (found.position < dynamics.high[a] - slack)
        self.found.irregular |= bool((~keep).any()) and a in self.smoothed and coefficient.rough
        found = TurningPoints(found.line[keep][:_MOST_TURNS], found.position[keep][:_MOST_TURNS])
        if not len(found.line):
            return None
        shapes = classify(values_on, found, self.spacings[a])
        return _Scan(coefficient, a, found.line, found.position, shapes, peaks(values_on, found, shapes))


@lru_cache(maxsize=4)
def _scattered(axes: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((axes, _SCATTERED))


def fixed_turning_points(
    dynamics: Dynamics,
    coefficients: Sequence[Coefficient],
    a: int,
    edges: np.ndarray,
    t: float,
    smooth: bool = True,
) -> np.ndarray:
    """The turning points along axis a that no other state moves."""

    def scope_on(_: np.ndarray, positions: np.ndarray) -> Scope:
        y = list(dynamics.origin)
        y[a] = positions
        return dynamics.problem.scope(t, dynamics.to_user(y))

    search = Search(coefficients, alone=dynamics.problem.state_names[a], smooth=smooth)
    return search.run(scope_on, 1, edges, _SPLITS).position


def _with_extremes(found: TurningPoints, values_on: ValuesOn, lines: int, grid: np.ndarray) -> TurningPoints:
    """Add the point of each line at which a callable bends the most, since it may have a smooth peak."""
    with np.errstate(all="ignore"):
        values = np.broadcast_to(
            values_on(np.arange(lines)[:, None], np.tile(grid, (lines, 1))), (lines, len(grid))
        )
        bends = np.nan_to_num(np.abs(np.diff(values, 2)), posinf=0)
    for line, position in zip(*found, strict=True):  # those are known, and far more exactly
        i = int(np.searchsorted(grid, position))
        bends[line, max(i - 3, 0) : i + 1] = 0
    line = np.append(found.line, np.arange(lines))
    position = np.append(found.position, grid[1 + bends.argmax(axis=1)])
    order = np.lexsort((position, line))
    return TurningPoints(line[order], position[order])
