"""One step of the state under one regime: exact where its law is Gaussian, else of weak order two."""

import math
from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np

from dswitch.numerics.linear import affine, root
from dswitch.problem.model import Regime
from dswitch.process import limits
from dswitch.process.clock import Pieces
from dswitch.process.coordinates import Coordinates, States, Values
from dswitch.process.gaussian import Gaussian, LinearCoefficients, exact_law
from dswitch.process.noise import Noise
from dswitch.process.second_order import SecondOrderStep

_LAWS_KEPT = 16
_TRIAL_POINTS = 32  # pairs, on which a coefficient is tested for being affine
_FAR_IN_LOGS, _FAR_IN_SCALES = 12.0, 200  # how far from the initial state the furthest of those are

Coefficients = tuple[list[Values], list[Values]]
"""The drifts and the volatilities of some axes, in the stepping coordinates."""


class Motion:
    """A regime's dynamics, dy = b(t, y) dt + s(t, y) dW, on some axes whose coefficients depend on no others.

    Attributes that are arrays have an entry for each of those axes:
        limited: It has a min or a max.
        has_volatility: It has noise of its own.
        reached_by_noise: It has, or it depends on an axis that is reached.
        constant_volatility: Its volatility is free of the state.
        linear: Its drift is affine in the state.
        depends: [a, b] is true if a coefficient of axis a may change with axis b.
        scale: A length that is neither tiny nor huge for it.

    The others:
        gaussian: Every step, before limits, has a Gaussian `law`.
        exact: Two such steps in a row have the same law as one of their joint length, limits included.
        n_normals: How many independent normals a step takes.
    """

    def __init__(self, space: Coordinates, regime: Regime, axes: Sequence[int] | None = None) -> None:
        self.space, self.regime = space, regime
        self.axes = list(range(len(space.log)) if axes is None else axes)
        names = [space.problem.states[a].name for a in self.axes]
        self._pairs = [(regime.drift[a], regime.volatility[a]) for a in self.axes]
        self.origin, self.low, self.high = (
            space.origin[self.axes],
            space.low[self.axes],
            space.high[self.axes],
        )
        self._is_log = np.array(space.log)[self.axes]
        self.limited = np.isfinite(self.low) | np.isfinite(self.high)
        self.time_dependent = any("t" in coefficient.uses for pair in self._pairs for coefficient in pair)
        self.has_volatility = np.array([volatility.constant != 0 for _, volatility in self._pairs])
        self.depends = np.array(
            [[name in b.uses or name in s.uses for name in names] for b, s in self._pairs]
        )
        both_have_volatility = np.outer(self.has_volatility, self.has_volatility)
        self.correlation = np.where(
            both_have_volatility, space.problem.correlation[self.axes][:, self.axes], 0.0
        )
        self.scale = self._scale()
        self.constant_volatility, self.linear = self._structure()
        self.gaussian = bool((self.constant_volatility & self.linear).all())
        self.exact = self.gaussian and not (self.time_dependent or self.limited.any())
        self.reached_by_noise = self.has_volatility.copy()
        while (reached := (self.depends & self.reached_by_noise).any(axis=1) & ~self.reached_by_noise).any():
            self.reached_by_noise |= reached
        self._sources = self._axes_with_a_normal()
        self.n_normals = int(self._sources.sum())
        self._laws: dict[tuple[float, float], Gaussian] = {}
        self._parts: dict[tuple[int, ...], Motion] = {tuple(self.axes): self}

    def step(self, t: float, h: float, y: np.ndarray, noise: Noise) -> np.ndarray:
        """From points y (axis, point), the points (axis, sample, point) after a step with one
        part's noise."""
        z = noise.normals[0, : self.n_normals]
        if self.gaussian:
            matrix, shift, covariance = self.law(t, h)
            moved = affine(matrix, y, shift)[:, None] + affine(root(covariance)[:, self._sources], z)
        else:
            moved = self._approximate(SecondOrderStep(self, self._pieces(t, h), h, y, z))
        for a in np.flatnonzero(self.limited).tolist():
            moved[a] = limits.hold(moved[a], self.low[a], self.high[a], self._reflects(a))
        return moved

    def law(self, t: float, h: float) -> Gaussian:
        """The law of a step before limits, for a Gaussian motion."""
        key, laws = (t if self.time_dependent else 0.0, h), self._laws
        if key not in laws:  # replaced, not changed, since threads share it
            law = self._integrate(self.linear_coefficients(t, h), h)
            laws = self._laws = {**dict(list(laws.items())[1 - _LAWS_KEPT :]), key: law}
        return laws[key]

    def part(self, axes: Sequence[int]) -> "Motion":
        """The motion of some of the state's axes alone."""
        if tuple(axes) not in self._parts:
            self._parts[tuple(axes)] = type(self)(self.space, self.regime, axes)
        return self._parts[tuple(axes)]

    def coefficients(self, pieces: Pieces, y: States, which: Sequence[int] | None = None) -> Coefficients:
        """On points y, those of the axes `which`. Drifts and variances are averaged over a step's pieces."""
        which = range(len(self.axes)) if which is None else which
        if not self.time_dependent or len(pieces) == 1:
            return self._at(pieces[0][0], y, which, checked=True)
        found = [self._at(t, y, which, checked=True) for t, _ in pieces]
        shares, count = [share for _, share in pieces], range(len(which))
        drift = [sum(w * b[a] for w, (b, _) in zip(shares, found, strict=True)) for a in count]
        variance = [sum(w * s[a] ** 2 for w, (_, s) in zip(shares, found, strict=True)) for a in count]
        return drift, [np.copysign(np.sqrt(variance[a]), found[0][1][a]) for a in count]

    def coefficient_rows(self, pieces: Pieces, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `coefficients`, as two arrays of y's shape."""
        return _rows(self.coefficients(pieces, y), y.shape[1])

    def linear_coefficients(self, t: float, h: float) -> LinearCoefficients:
        """Those of a Gaussian motion over a step, found by moving each axis in turn."""
        bump = np.where(self.origin + self.scale / 2 <= self.high, 0.5, -0.5) * self.scale
        y = self.origin[:, None] + np.hstack([np.zeros((len(bump), 1)), np.diag(bump)])
        b, s = self.coefficient_rows(self._pieces(t, h), y)
        slope = np.where(self.depends, (b[:, 1:] - b[:, :1]) / bump, 0.0)
        return LinearCoefficients(b[:, 0], slope, self.correlation * np.outer(s[:, 0], s[:, 0]))

    def local(self, t: float, y: np.ndarray, a: int) -> tuple[float, float]:
        """The drift and the volatility of axis a at one point. They may be NaN where no path goes."""
        (drift,), (volatility,) = self._at(t, y, [a])
        return float(drift), float(volatility)

    def volatility_vanishes(self, t: float, a: int, position: float) -> bool:
        """Whether axis a has no noise at this position, with the other axes at their initial values."""
        y = self.origin.copy()
        y[a] = position
        return self.local(t, y, a)[1] == 0

    def inside(self, y: States) -> list[Values]:
        """Points moved to just within the limits, where a coefficient that stops at one still acts."""
        low, high = self.low + 1e-12 * self.scale, self.high - 1e-12 * self.scale
        return [np.clip(y[a], low[a], high[a]) if held else y[a] for a, held in enumerate(self.limited)]

    def rate(self, reach: np.ndarray | None) -> float:
        """The inverse of the motion's shortest time scale, such as its speed of mean reversion.

        It is the fastest relative change of the coefficients, between the initial state and `reach` from it.
        """
        k, fastest = len(self.axes), 0.0
        bumps = np.diag(self.scale / 4 if reach is None else reach)
        y = np.array(self.inside(self.origin[:, None] + np.hstack([np.zeros((k, 1)), bumps, -bumps])))
        apart = np.abs(y - y[:, :1]).max(axis=0)[1:] + 1e-6 * np.tile(self.scale, 2)

        def slopes(rows: np.ndarray) -> np.ndarray:
            """[a, b]: how fast row a changes with axis b, on its steeper side. A NaN counts as 0."""
            return np.asarray(
                np.fmax(np.abs(rows[:, 1:] - rows[:, :1]) / apart, 0).reshape(k, 2, k).max(axis=1)
            )

        probes = self.space.clock.probes()
        for t in probes[::4] if self.time_dependent else probes[:1]:
            b, s = _rows(self._at(t, y, range(k)), 2 * k + 1)
            growth = np.where(self._is_log, np.abs(b[:, 0]) + s[:, 0] ** 2, 0)
            if reach is None:
                growth = growth + np.diag(slopes(s)) ** 2
            reversion = slopes(b)
            fastest = max(fastest, np.sqrt(reversion * reversion.T).max(), np.fmax(growth, 0).max())
        return float(fastest)

    @cached_property
    def spread(self) -> np.ndarray:
        """The typical volatility of each axis, at the initial state."""
        times = self.space.clock.scattered_times() if self.time_dependent else [0.0]
        squares = [np.square(self._at(t, self.origin, range(len(self.axes)))[1]) for t in times]
        return np.sqrt(np.nan_to_num(squares).mean(axis=0))

    @cached_property
    def correlation_root(self) -> np.ndarray:
        """The matrix (axis, normal) that makes independent normals into the axes' correlated ones."""
        return root(self.correlation)[:, self.has_volatility]

    # The paper's Euler step differs from this one in the next five methods alone.

    def _axes_with_a_normal(self) -> np.ndarray:
        """Within an exact step, noise also reaches the axes that depend on a noisy one."""
        return self.reached_by_noise if self.gaussian else self.has_volatility

    def _pieces(self, t: float, h: float) -> Pieces:
        return self.space.clock.pieces(t, h) if self.time_dependent else [(t, 1.0)]

    def _integrate(self, coefficients: LinearCoefficients, h: float) -> Gaussian:
        return exact_law(coefficients, h, self.origin, self.scale)

    def _approximate(self, step: SecondOrderStep) -> np.ndarray:
        return step.corrected()

    def _reflects(self, a: int) -> bool:
        return bool(self.has_volatility[a])

    def _at(self, t: float, y: States, which: Sequence[int], checked: bool = False) -> Coefficients:
        """At one time. For a log state, Itô's formula turns the user's coefficients into those of y."""
        space, drifts, volatilities = self.space, [], []
        full = list(space.origin)
        for a, part in zip(self.axes, y, strict=True):
            full[a] = part
        with np.errstate(all="ignore"):
            x = space.to_user(full)
            scope = space.problem.scope(t, x)
            for i in which:
                b, s = (scope.checked(c) if checked else scope[c] for c in self._pairs[i])
                if space.log[self.axes[i]]:
                    s = s / x[self.axes[i]]
                    b = b / x[self.axes[i]] - s * s / 2
                drifts.append(b)
                volatilities.append(s)
        return drifts, volatilities

    def _scale(self) -> np.ndarray:
        horizon = self.space.problem.horizon
        b, s = (np.abs(part) for part in self._at(0.0, self.origin, range(len(self.axes)), checked=True))
        travel = np.where(self.has_volatility, s * math.sqrt(horizon), b * horizon)
        scale = np.maximum(np.abs(self.origin), travel)
        return np.minimum(np.where(self._is_log | (scale == 0), 1.0, scale), self.high - self.low)

    def _structure(self) -> tuple[np.ndarray, np.ndarray]:
        """Which axes have a volatility that is free of the state, and which a drift that is affine in it.

        Coefficients may be callables, so this is found by trial, near the initial state and far from it:
        between two points, an affine function takes the same mixture of its two values.
        """
        k, n = len(self.axes), _TRIAL_POINTS
        far = np.where(self._is_log, _FAR_IN_LOGS, _FAR_IN_SCALES * self.scale)
        ends = np.clip(
            self.origin[:, None] + far[:, None] * _offsets(k), self.low[:, None], self.high[:, None]
        )
        y = np.hstack([ends, 0.3 * ends[:, :n] + 0.7 * ends[:, n:]])
        constant = np.array([not s.rough for _, s in self._pairs])
        linear = np.array([not (b.rough or s.rough) for b, s in self._pairs])
        least_drift = 1e-3 * self.scale[:, None] / self.space.problem.horizon
        for t in self.space.clock.probes() if self.time_dependent else [0.0]:
            b, s = _rows(self._at(t, y, range(k)), 3 * n)
            first, second, between = np.split(b, 3, axis=1)
            with np.errstate(invalid="ignore"):
                constant = constant & (np.abs(s - s[:, :1]) <= 1e-11 * np.abs(s[:, :1])).all(axis=1)
                bend = np.abs(0.3 * first + 0.7 * second - between)
                is_straight = (bend <= 1e-10 * (np.abs(first) + np.abs(second) + least_drift)).all(axis=1)
                linear = linear & is_straight & np.isfinite(b).all(axis=1)
        return constant, linear


def _rows(coefficients: Coefficients, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The drifts and the volatilities as arrays (axis, n), where some may have been single numbers."""
    rows = np.empty((2, len(coefficients[0]), n))
    for own, values in zip(rows, coefficients, strict=True):
        for a, value in enumerate(values):
            own[a] = value
    return rows[0], rows[1]


@cache
def _offsets(k: int) -> np.ndarray:
    """Pairs of trial points in k dimensions, from very near 0 to as far as 1."""
    directions = np.random.default_rng(0).uniform(-1, 1, (k, 2 * _TRIAL_POINTS))
    return directions * np.tile(np.geomspace(1e-4, 1, _TRIAL_POINTS), 2)
