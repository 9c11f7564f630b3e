"""Where the lattice lies: as far as paths go, under any regime."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from dswitch.errors import InputError
from dswitch.markovian.lattice import Axis
from dswitch.process.dynamics import Dynamics
from dswitch.process.noise import Noise

_PATHS = 256
_TAIL = 5  # the pilot's fifth most extreme path is about two deviations out
_TAIL_DEVIATIONS = 2.05
_QUARTILES_APART = 1.349  # deviations of a normal
_EXACT_STEPS, _STEPS, _STEPS_PER_TIME_SCALE = 8, (32, 2048), 4  # of the pilot
_RETRIED_STEPS = 500  # a pilot of no more steps that fails is tried again with shorter ones
_NEAR_A_LIMIT, _NEAR_WITHOUT_NOISE = 0.15, 2.0  # of the range's width
_FAR_TAILS = 7.5  # deviations, beyond which a normal has a chance of 3e-14


@dataclass(frozen=True)
class Domain:
    """The range of each axis, in the stepping coordinates."""

    dynamics: Dynamics
    low: np.ndarray
    high: np.ndarray
    spread: np.ndarray  # the largest standard deviation at any date
    fixed: np.ndarray  # axes whose ends are known, because no noise reaches them
    sample: np.ndarray  # points (axis, point) where the process goes
    floor: np.ndarray  # ends that no path passes: the state's limits, or closer ones
    ceiling: np.ndarray
    unit: np.ndarray  # on an axis that only jumps by whole numbers of some length, that length; else 0
    tails: float = 0.0  # as in `Axis`

    @property
    def is_refined(self) -> np.ndarray:
        """The axes on which a finer lattice has more points."""
        return np.asarray((self.high > self.low) & (self.unit == 0))

    def widened(self, factor: float) -> "Domain":
        origin, stretch = self.dynamics.origin, np.where(self.fixed, 0, factor - 1)
        margin = stretch * (self.high - self.low) / 4
        low = self.low - np.maximum(stretch * (origin - self.low), margin)
        high = self.high + np.maximum(stretch * (self.high - origin), margin)
        return replace(self, low=np.maximum(low, self.floor), high=np.minimum(high, self.ceiling))

    def holds(self, a: int, position: float) -> bool:
        return bool(self.low[a] <= position <= self.high[a])

    def reaching(self, places: list[tuple[int, float]]) -> "Domain":
        """The domain, out to a little beyond each of these (axis, position)."""
        low, high = self.low.copy(), self.high.copy()
        for a, position in places:
            low[a] = min(low[a], position - 2 * self.spread[a])
            high[a] = max(high[a], position + 2 * self.spread[a])
        low, high = np.maximum(low, self.floor), np.minimum(high, self.ceiling)
        return replace(self, low=low, high=high, tails=_FAR_TAILS)

    def unit_axis(self, a: int) -> Axis:
        """A point at each value that an axis with a `unit` takes."""
        origin, unit = float(self.dynamics.origin[a]), float(self.unit[a])
        if abs(math.remainder(origin, unit)) < 1e-9 * unit:  # so that the point at 0 is exactly there
            origin = 0.0
        first, last = (
            math.ceil((self.low[a] - origin) / unit - 1e-6),
            math.floor((self.high[a] - origin) / unit + 1e-6),
        )
        return Axis(
            origin,
            unit,
            first,
            last - first + 1,
            self.dynamics.log[a],
            self.dynamics.low[a],
            self.dynamics.high[a],
            self.tails,
        )

    def axis(self, a: int, spacing: float, exact_ends: bool = False) -> Axis:
        """Points that cover the range, and include its limits, or else the initial state."""
        dynamics = self.dynamics
        low, high, origin = float(self.low[a]), float(self.high[a]), float(dynamics.origin[a])
        floor, ceiling = float(self.floor[a]), float(self.ceiling[a])
        if low == high:
            return Axis(origin, 1.0, 0, 1, dynamics.log[a], floor, ceiling, self.tails)
        exact_ends = exact_ends or self.fixed[a]
        at_floor, at_ceiling = (not exact_ends and gap < spacing for gap in (low - floor, ceiling - high))
        low, high = floor if at_floor else low, ceiling if at_ceiling else high
        anchor = low if at_floor else high if at_ceiling else origin
        if exact_ends or (at_floor and at_ceiling):
            anchor, spacing = low, (high - low) / max(math.ceil((high - low) / spacing - 1e-6), 1)
        first, last = math.floor((low - anchor) / spacing + 1e-6), math.ceil((high - anchor) / spacing - 1e-6)
        return Axis(anchor, spacing, first, last - first + 1, dynamics.log[a], floor, ceiling, self.tails)


def explore(dynamics: Dynamics, deviations: float) -> Domain:
    """Cover this many standard deviations between jumps, found from pilot paths whose noise is magnified."""
    horizon, exact = dynamics.problem.horizon, all(motion.exact for motion in dynamics.motions)
    wanted = 0 if exact else max(_STEPS_PER_TIME_SCALE * horizon * dynamics.rate(), dynamics.clock.turns)
    steps = _EXACT_STEPS if exact else int(np.clip(wanted, *_STEPS))
    gain = deviations / _TAIL_DEVIATIONS
    while True:
        try:
            with np.errstate(all="ignore"):
                paths = _pilot(dynamics, steps, gain)
            if np.abs(paths).max() < 1e100 and np.abs(paths[:, np.array(dynamics.log)]).max(initial=0) < 300:
                break
            failure = InputError(
                "state: paths grow without bound before the horizon. Check the signs and units of the drifts "
                "and volatilities, or set a min and a max."
            )
        except InputError as error:  # perhaps only because a step overshot
            failure = error
        if exact or steps > _RETRIED_STEPS:
            raise failure
        steps *= 4
    ranked = np.sort(paths, axis=-1)
    origin = dynamics.origin
    low = np.minimum(ranked[..., _TAIL - 1].min(axis=(0, 2)), origin)
    high = np.maximum(ranked[..., -_TAIL].max(axis=(0, 2)), origin)
    spread = (ranked[..., 3 * _PATHS // 4] - ranked[..., _PATHS // 4]).max(axis=(0, 2)) / (
        _QUARTILES_APART * gain
    )
    fixed = ~np.any([motion.reached_by_noise for motion in dynamics.motions], axis=0)
    # Values grow with a log state, which shifts the mass that counts.
    high += np.where(dynamics.log, spread**2, 0)
    width = high - low
    # A limit that is nearly reached is worth having on the lattice; a store is shown from empty to full.
    slack = np.where(fixed, _NEAR_WITHOUT_NOISE, _NEAR_A_LIMIT) * width
    low = np.where(low - dynamics.low <= slack, dynamics.low, low)
    high = np.where(dynamics.high - high <= slack, dynamics.high, high)
    constant = width <= 1e-13 * np.abs(origin)
    low, high = np.where(constant, origin, low), np.where(constant, origin, high)
    sample = np.moveaxis(paths[:: len(paths) // 4], 1, 0).reshape(len(origin), -1)
    return Domain(
        dynamics,
        low,
        high,
        spread,
        fixed | constant,
        np.clip(sample, low[:, None], high[:, None]),
        dynamics.low,
        dynamics.high,
        np.zeros(len(low)),
    )


def _pilot(dynamics: Dynamics, steps: int, gain: float) -> np.ndarray:
    """Paths (date, axis, group, path). Each motion has a group; with several, one more mixes them."""
    motions, h = dynamics.motions, dynamics.problem.horizon / steps
    groups = len(motions) + 1 if dynamics.controlled else 1
    noise = _pilot_noise(steps, dynamics.n_normals).magnified(gain)
    rng = np.random.default_rng(1) if dynamics.controlled else None
    mixed = np.arange(_PATHS) % len(motions)
    paths = np.empty((steps + 1, len(dynamics.origin), groups, _PATHS))
    paths[0] = dynamics.origin[:, None, None]
    for k in range(steps):
        for g, motion in enumerate(motions):
            paths[k + 1, :, g] = motion.step(k * h, h, paths[k, :, g], noise.part(k))[:, 0]
            if rng:
                moved = motion.step(k * h, h, paths[k, :, -1], noise.part(k))[:, 0]
                paths[k + 1, :, -1][:, mixed == g] = moved[:, mixed == g]
        if rng:
            mixed = np.where(rng.random(_PATHS) < 2 / steps, rng.integers(len(motions), size=_PATHS), mixed)
    return paths[1:]


@lru_cache(maxsize=4)
def _pilot_noise(steps: int, n_normals: int) -> Noise:
    """A part for each step, in mirrored pairs of paths, scaled to have a variance of exactly 1."""
    half = np.random.default_rng(0).standard_normal((steps, n_normals, _PATHS // 2))
    half /= np.sqrt((half**2).mean(axis=2, keepdims=True))
    return Noise(np.concatenate([half, -half], axis=2)[:, :, None])
