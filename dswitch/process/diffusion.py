"""One step of the state under one regime: exact where its law is Gaussian, else of weak order two."""

import math
from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from dswitch.numerics.linear import affine, exponential, root
from dswitch.problem.model import Problem, Regime
from dswitch.process import limits
from dswitch.process.clock import Clock, Pieces


class Coordinates:
    """The stepping coordinates y, with the initial state and the limits in them."""

    def __init__(
        self, problem: Problem, clock: Clock, log: list[bool], low: list[float], euler: bool
    ) -> None:
        self.problem, self.clock, self.log, self.euler = problem, clock, log, euler
        self.origin = self.from_user([state.initial for state in problem.states])
        self.low, self.high = self.from_user(low), self.from_user([state.high for state in problem.states])

    def to_user(self, y: Sequence[Any] | np.ndarray) -> list[Any]:
        paths = isinstance(y, np.ndarray) and y.ndim == 2
        if paths and all(self.log):
            x = list(exponential(np.ravel(y)).reshape(np.shape(y)))
        else:
            x = [
                (exponential if paths else np.exp)(part) if log else part
                for log, part in zip(self.log, y, strict=True)
            ]
        for a, state in enumerate(self.problem.states):
            if self.log[a] and (state.low > 0 or state.high < math.inf):  # exp(log(limit)) may miss the limit
                x[a] = np.where(
                    y[a] <= self.low[a], max(state.low, 0), np.where(y[a] >= self.high[a], state.high, x[a])
                )
        return x

    def from_user(self, x: Sequence[Any] | np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.array(
                [np.log(np.maximum(v, 0)) if log else v for log, v in zip(self.log, x, strict=True)], float
            )


class Gaussian(NamedTuple):
    """y' = matrix y + shift + N(0, covariance)."""

    matrix: np.ndarray
    shift: np.ndarray
    covariance: np.ndarray


class Motion:
    """A regime's dynamics on some axes, whose coefficients depend on no others."""

    def __init__(self, space: Coordinates, regime: Regime, axes: Sequence[int] | None = None) -> None:
        self.space, self.regime = space, regime
        self.axes = list(range(len(space.log)) if axes is None else axes)
        names = [space.problem.states[a].name for a in self.axes]
        self._pairs = [(regime.drift[a], regime.volatility[a]) for a in self.axes]
        self.origin, self.low, self.high = (
            array[self.axes] for array in (space.origin, space.low, space.high)
        )
        self.limited = np.isfinite(self.low) | np.isfinite(self.high)
        self.timed = any("t" in coefficient.uses for pair in self._pairs for coefficient in pair)
        self.noisy = np.array([volatility.constant != 0 for _, volatility in self._pairs])
        # depends[a, b]: a coefficient of axis a may change with axis b.
        self.depends = np.array([[name in b.uses | s.uses for name in names] for b, s in self._pairs])
        self.correlation = space.problem.correlation[self.axes][:, self.axes] * np.outer(
            self.noisy, self.noisy
        )
        self.scale = self._scale()
        self.steady, self.linear = self._structure()
        self.gaussian = bool((self.steady & self.linear).all())
        self.exact = self.gaussian and not (self.timed or self.limited.any())
        self.random = self.noisy
        for _ in self.axes:
            self.random = self.random | (self.depends & self.random).any(axis=1)
        self._sources = self.random if self.gaussian and not space.euler else self.noisy
        self.noises = int(self._sources.sum())
        self._laws: dict[tuple[float, float], Gaussian] = {}
        self._parts: dict[tuple[int, ...], Motion] = {tuple(self.axes): self}

    def part(self, axes: Sequence[int]) -> "Motion":
        if tuple(axes) not in self._parts:
            self._parts[tuple(axes)] = Motion(self.space, self.regime, axes)
        return self._parts[tuple(axes)]

    def coefficients(self, pieces: Pieces, y: Any, which: Sequence[int] | None = None) -> tuple[list, list]:
        """The drift and volatility of y on axes `which`, averaged over the pieces of a step."""
        which = range(len(self.axes)) if which is None else which
        found = [self._at(t, y, which, checked=True) for t, _ in (pieces if self.timed else pieces[:1])]
        if len(found) == 1:
            return found[0]
        shares, count = [share for _, share in pieces], range(len(which))
        drift = [sum(w * b[a] for w, (b, _) in zip(shares, found, strict=True)) for a in count]
        variance = [sum(w * s[a] ** 2 for w, (_, s) in zip(shares, found, strict=True)) for a in count]
        return drift, [np.copysign(np.sqrt(variance[a]), found[0][1][a]) for a in count]

    def local(self, t: float, y: np.ndarray, a: int) -> tuple[float, float]:
        """The drift and the volatility of axis a at one point. They may be NaN where no path goes."""
        (drift,), (volatility,) = self._at(t, y, [a])
        return float(drift), float(volatility)

    def law(self, t: float, h: float) -> Gaussian:
        """The law of a step before limits, for a Gaussian motion."""
        key, laws = (t if self.timed else 0.0, h), self._laws
        if key not in laws:  # replaced, not changed, since threads share it
            laws = self._laws = {**dict(list(laws.items())[-15:]), key: self._integrate(t, h)}
        return laws[key]

    def step(self, t: float, h: float, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """From points y (axis, point) and standard normals z (noise, sample, point or 1), the
        points after the step (axis, sample, point)."""
        z = z[: self.noises]
        if self.gaussian:
            matrix, shift, covariance = self.law(t, h)
            moved = affine(matrix, y, shift)[:, None] + affine(root(covariance)[:, self._sources], z)
        else:
            moved = self._approximate(self._pieces(t, h), h, y, z)
        for a in np.flatnonzero(self.limited):
            bounces = self.noisy[a] and not self.space.euler
            moved[a] = limits.hold(moved[a], self.low[a], self.high[a], bounces)
        return moved

    def inside(self, y: Any) -> list[Any]:
        """Points moved to just within the limits, where a coefficient that stops at one still acts."""
        low, high = self.low + 1e-12 * self.scale, self.high - 1e-12 * self.scale
        return [np.clip(y[a], low[a], high[a]) if held else y[a] for a, held in enumerate(self.limited)]

    def rate(self, reach: np.ndarray | None) -> float:
        """The fastest relative change of the coefficients, between the initial state and `reach` from it."""
        k, fastest = len(self.axes), 0.0
        bumps = np.diag(self.scale / 4 if reach is None else reach)
        y = np.array(self.inside(self.origin[:, None] + np.hstack([np.zeros((k, 1)), bumps, -bumps])))
        apart = np.abs(y - y[:, :1]).max(axis=0)[1:] + 1e-6 * np.tile(self.scale, 2)
        for t in self.space.clock.probes()[:: 4 if self.timed else 1000]:
            b, s = (_rows(part, 2 * k + 1) for part in self._at(t, y, range(k)))
            slope, bend = (
                np.fmax(np.abs(v[:, 1:] - v[:, :1]) / apart, 0).reshape(k, 2, k).max(axis=1) for v in (b, s)
            )
            growth = (np.abs(b[:, 0]) + s[:, 0] ** 2) * np.array(self.space.log)[self.axes]
            local = np.diag(bend) ** 2 if reach is None else 0
            fastest = max(fastest, np.sqrt(slope * slope.T).max(), np.fmax(growth + local, 0).max())
        return float(fastest)

    @cached_property
    def spread(self) -> np.ndarray:
        """The typical volatility of each axis, at the initial state."""
        times = self.space.clock.probes()[-12:] if self.timed else [0.0]
        squares = [np.square(self._at(t, self.origin, range(len(self.axes)))[1]) for t in times]
        return np.sqrt(np.nan_to_num(squares).mean(axis=0))

    def _pieces(self, t: float, h: float) -> Pieces:
        return [(t, 1.0)] if self.space.euler or not self.timed else self.space.clock.pieces(t, h)

    def _at(self, t: Any, y: Any, which: Sequence[int], checked: bool = False) -> tuple[list, list]:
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
        """A length on each axis that is neither tiny nor huge for it."""
        horizon = self.space.problem.horizon
        b, s = (np.abs(part) for part in self._at(0.0, self.origin, range(len(self.axes)), checked=True))
        scale = np.maximum(
            np.maximum(np.abs(self.origin), s * math.sqrt(horizon)), np.where(self.noisy, 0, b * horizon)
        )
        scale = np.where(np.array(self.space.log)[self.axes] | (scale == 0), 1.0, scale)
        return np.minimum(scale, self.high - self.low)

    def _structure(self) -> tuple[np.ndarray, np.ndarray]:
        """Which axes have a volatility that is free of the state, and a drift that is affine in it.

        Coefficients may be callables, so this is found by trial, near the initial state and far from it.
        """
        k = len(self.axes)
        far = np.where(np.array(self.space.log)[self.axes], 12.0, 200 * self.scale)
        ends = np.clip(
            self.origin[:, None] + far[:, None] * _offsets(k), self.low[:, None], self.high[:, None]
        )
        n = ends.shape[1] // 2
        y = np.hstack([ends, 0.3 * ends[:, :n] + 0.7 * ends[:, n:]])
        smooth = np.array([not (b.rough or s.rough) for b, s in self._pairs])
        steady, linear = np.array([not s.rough for _, s in self._pairs]), smooth
        for t in self.space.clock.probes() if self.timed else [0.0]:
            b, s = (_rows(part, 3 * n) for part in self._at(t, y, range(k)))
            with np.errstate(invalid="ignore"):
                steady = steady & (np.abs(s - s[:, :1]) <= 1e-11 * np.abs(s[:, :1])).all(axis=1)
                bend = np.abs(0.3 * b[:, :n] + 0.7 * b[:, n : 2 * n] - b[:, 2 * n :])
                size = (
                    np.abs(b[:, :n])
                    + np.abs(b[:, n : 2 * n])
                    + 1e-3 * self.scale[:, None] / self.space.problem.horizon
                )
                linear = linear & (bend <= 1e-10 * size).all(axis=1) & np.isfinite(b).all(axis=1)
        return steady, linear

    def linear_coefficients(self, t: float, h: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of a Gaussian motion over a step: its drift at the initial state, the drift's slope, and the
        covariance of its noise per unit of time."""
        k = len(self.axes)
        bump = np.where(self.origin + self.scale / 2 <= self.high, 0.5, -0.5) * self.scale
        y = self.origin[:, None] + np.hstack([np.zeros((k, 1)), np.diag(bump)])
        b, s = (_rows(part, k + 1) for part in self.coefficients(self._pieces(t, h), y))
        slope = (b[:, 1:] - b[:, :1]) / bump * self.depends
        return b[:, 0], slope, self.correlation * np.outer(s[:, 0], s[:, 0])

    def _integrate(self, t: float, h: float) -> Gaussian:
        k, (drift, slope, noise) = len(self.axes), self.linear_coefficients(t, h)
        if self.space.euler:
            matrix, moved, covariance = np.eye(k) + h * slope, h * drift, h * noise
        elif np.count_nonzero(slope) == np.count_nonzero(rates := np.diag(slope)):
            matrix, moved = np.diag(np.exp(h * rates)), h * mean_growth(h * rates) * drift
            covariance = h * mean_growth(h * np.add.outer(rates, rates)) * noise
        else:
            matrix, moved, covariance = _coupled(slope, drift, noise, h, self.scale)
        return Gaussian(matrix, self.origin + moved - (matrix * self.origin).sum(axis=1), covariance)

    @cached_property
    def _factor(self) -> np.ndarray:
        return root(self.correlation)[:, self.noisy]

    def _approximate(self, pieces: Pieces, h: float, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """A derivative-free scheme after Platen's. It leaves out Lévy areas, so its weak order drops to
        one where a volatility depends on another noisy state."""
        b, s = (_rows(part, y.shape[1]) for part in self.coefficients(pieces, y))
        w = affine(self._factor, z)
        ahead, s = y + h * b, math.sqrt(h) * s
        moved = ahead[:, None] + s[:, None] * w
        if self.space.euler:
            return moved
        late = self.coefficients(pieces, self.inside(moved))[0]
        for a in range(len(y)):
            moved[a] += h / 2 * (late[a] - b[a])
        for a in np.flatnonzero(~self.steady).tolist():

            def spread(at: np.ndarray, a: int = a) -> Any:
                return math.sqrt(h) * self.coefficients(pieces, self.inside(at), [a])[1][0]

            others = self.depends[a] & self.noisy & (np.arange(len(y)) != a)
            directions = [(np.eye(len(y))[a], w[a], 1.0)]
            if others.any():
                used = np.flatnonzero(self._factor[self.depends[a]].any(axis=0))
                directions = [(self._factor[:, c], z[c], self._factor[a, c]) for c in used]
            centre = spread(ahead)
            growth = centre - s[a]
            for direction, noise, overlap in directions:
                up, down = (spread(ahead + sign * s * direction[:, None]) for sign in (1, -1))
                growth = growth + (up + down) / 2 - centre
                moved[a] += (up - down) / 4 * (noise * w[a] - overlap)
            moved[a] += growth / 2 * w[a]
            for limit, side in ((self.low[a], 1), (self.high[a], -1)):
                if math.isfinite(limit) and self._vanishes(pieces, a, limit):
                    beside = ahead + side * np.abs(centre) * np.eye(len(y))[a][:, None]
                    pull, further = (
                        self.coefficients(pieces, self.inside(at), [a])[0][0] for at in (ahead, beside)
                    )
                    slope = (further - pull) / np.where(centre == 0, np.inf, side * np.abs(centre))
                    room = side * (ahead[a] + h / 2 * (pull - b[a]) - limit)
                    variance = (s[a] ** 2 + centre**2) / 2 * np.exp(np.minimum(h * slope, 1))
                    near = room**2 < 16 * variance
                    moved[a] = np.where(
                        near, limit + side * limits.positive(room, variance, side * w[a]), moved[a]
                    )
        return moved

    def _vanishes(self, pieces: Pieces, a: int, limit: float) -> bool:
        y = self.origin.copy()
        y[a] = limit
        return bool(self._at(pieces[0][0], y, [a])[1][0] == 0)


def _rows(values: list[Any], n: int) -> np.ndarray:
    rows = np.empty((len(values), n))
    for a, value in enumerate(values):
        rows[a] = value
    return rows


@cache
def _offsets(k: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.uniform(-1, 1, (k, 64)) * np.tile(np.geomspace(1e-4, 1, 32), 2)


def mean_growth(exponent: np.ndarray) -> np.ndarray:
    """(e^x - 1) / x."""
    safe = np.where(exponent == 0, 1e-300, exponent)
    return np.expm1(safe) / safe


def _coupled(
    slope: np.ndarray, drift: np.ndarray, noise: np.ndarray, h: float, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The flow, its move and its covariance: by series over a short time, which is then doubled."""
    norm = np.abs(slope * scale / scale[:, None]).sum(axis=1).max() * h
    doublings = max(0, math.ceil(math.log2(8 * norm + 1e-300)))
    short = h / 2**doublings
    terms = (np.eye(len(slope)), short * drift, short * noise)
    matrix, moved, covariance = terms
    for n in range(1, 12):
        spread = slope @ terms[2] * short / (n + 1)
        terms = (slope @ terms[0] * short / n, slope @ terms[1] * short / (n + 1), spread + spread.T)
        matrix, moved, covariance = matrix + terms[0], moved + terms[1], covariance + terms[2]
    for _ in range(doublings):
        matrix, moved, covariance = (
            matrix @ matrix,
            moved + matrix @ moved,
            covariance + matrix @ covariance @ matrix.T,
        )
    return matrix, moved, covariance
