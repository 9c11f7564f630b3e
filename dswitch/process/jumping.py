"""Jumps along paths, through the steps of one interval between dates.

Each path has a budget of hazard, drawn from the exponential law, and jumps when its rate has used that up.
So the times are exact where the rate is constant between jumps. A path's later draws are hashed from its
first two, so a path with the same marks has the same jumps whatever steps it takes.
"""

import math

import numpy as np

from dswitch.errors import InputError
from dswitch.process import draws
from dswitch.process.diffusion import Motion
from dswitch.process.jumps import Jumps
from dswitch.process.noise import FORCED, NATURAL, Noise

_MOST_IN_A_STEP = 20_000
_WHICH, _SIZE, _BUDGET, _BRIDGE = range(4)  # what a hashed number is for; bridges take this and all above


class Steps:
    """Paths with no jumps.

    `likelihood` is the weight of each sample whose jumps were forbidden or forced, or None if there is none.
    """

    likelihood: np.ndarray | None = None

    def step(self, motion: Motion, t: float, h: float, y: np.ndarray, noise: Noise) -> np.ndarray:
        """From points y (axis, point), the points (axis, sample and then point) after one part's noise."""
        return motion.step(t, h, y, noise).reshape(len(y), -1)


class JumpingSteps(Steps):
    """For the interval of this length from t, with the noise's `marks`."""

    def __init__(self, jumps: Jumps, marks: np.ndarray, t: float, length: float) -> None:
        self._jumps, self._length = jumps, length
        when, self._first_size, kind = np.ascontiguousarray(marks.reshape(3, -1))
        self._keys = _mixed(when.view(np.uint64)) ^ self._first_size.view(np.uint64)
        self._made = np.zeros(len(kind), np.uint64)
        self._is_weighted = kind != NATURAL  # until its forced jump, if it has one
        self._budget = np.where(self._is_weighted, np.inf, -np.log1p(-when))
        self._forced_at = np.where(kind == FORCED, t + when * length, np.inf)
        self.likelihood = np.ones(len(kind)) if self._is_weighted.any() else None

    def step(self, motion: Motion, t: float, h: float, y: np.ndarray, noise: Noise) -> np.ndarray:
        jumps, moved = self._jumps, super().step(motion, t, h, y, noise)
        rates, samples = self._rates(t, h, y), moved.shape[1] // y.shape[1]
        rates = np.tile(rates, samples)
        if not jumps.exact:
            rates = (rates + self._rates(t, h, moved)) / 2
        hazard = h * rates.sum(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.fmin(self._budget / hazard, (self._forced_at - t) / h)  # of the step, before the jump
        if self.likelihood is not None:
            self.likelihood *= np.exp(-hazard * np.minimum(share, 1) * self._is_weighted)
            is_forced_now = self._is_weighted & (share < 1)
            self.likelihood[is_forced_now] *= hazard[is_forced_now] * self._length / h
            self._is_weighted &= ~is_forced_now
            self._forced_at[is_forced_now] = np.inf
        self._budget -= hazard
        paths = np.flatnonzero((share < 1) & (hazard > 0))
        if not len(paths):
            return moved
        start, first = y[:, paths % y.shape[1]], (paths, share[paths], rates[:, paths])
        if jumps.exact:
            added = self._jump(t, h, start, *first, jumps.decay(motion))
            moved[:, paths] += added
            still = np.ix_(jumps.still, paths)
            moved[still] = start[jumps.still]  # exactly, so that comparisons find a chain's values
            return moved
        # The jumps come half way, on a Brownian bridge. That is of second order, as the step itself is.
        z = np.broadcast_to(noise.normals[0], (noise.normals.shape[1], samples, y.shape[1]))
        z = z.reshape(len(z), moved.shape[1])[:, paths]
        bridge = draws.quantile("normal", self._uniform(paths, _BRIDGE + np.arange(len(z))[:, None]))
        early, late = (Noise((z + side * bridge)[None, :, None] / math.sqrt(2)) for side in (1, -1))
        middle = motion.step(t, h / 2, start, early)[:, 0]
        self._jump(t, h, middle, *first, np.zeros(len(y)))
        moved[:, paths] = motion.step(t + h / 2, h / 2, middle, late)[:, 0]
        return moved

    def _jump(
        self,
        t: float,
        h: float,
        y: np.ndarray,
        paths: np.ndarray,
        share: np.ndarray,
        rates: np.ndarray,
        decay: np.ndarray,
    ) -> np.ndarray:
        """Make these paths' jumps to the end of the step, in y. Returns what is left of them by then."""
        jumps, added, rows = self._jumps, np.zeros(y.shape), np.arange(len(paths))
        for _ in range(_MOST_IN_A_STEP):
            chosen = (np.cumsum(rates, axis=0) <= self._uniform(paths, _WHICH) * rates.sum(axis=0))[:-1].sum(
                axis=0
            )
            sizes = np.where(self._made[paths] == 0, self._first_size[paths], self._uniform(paths, _SIZE))
            for i in np.unique(chosen).tolist():
                jump, own = jumps.each[i], chosen == i
                before, left = y[:, rows[own]], h * (1 - share[own])
                targets = jumps.targets(jump, t + h / 2, before, draws.quantile(jump.draw, sizes[own]))
                for a, target in zip(jump.axes, targets, strict=True):
                    added[a, rows[own]] += (target - before[a]) * np.exp(-decay[a] * left)
                    y[a, rows[own]] = target
            budget = -np.log(self._uniform(paths, _BUDGET))
            self._made[paths] += np.uint64(1)
            rates = self._rates(t, h, y[:, rows])
            hazard = h * rates.sum(axis=0)
            self._budget[paths] = budget - hazard * (1 - share)
            if not (again := self._budget[paths] < 0).any():
                return added
            share = share[again] + budget[again] / hazard[again]
            paths, rows, rates = paths[again], rows[again], rates[:, again]
        raise InputError(
            f"jump: a path makes over {_MOST_IN_A_STEP:,} jumps in one step, at t = {t:.6g}. "
            f"Check the units of "
            "the rates, and that jumps do not raise their own rate without bound."
        )

    def _rates(self, t: float, h: float, y: np.ndarray) -> np.ndarray:
        """By (jump, point)."""
        rates = np.empty((len(self._jumps), y.shape[1]))
        for row, jump in zip(rates, self._jumps.each, strict=True):
            row[:] = self._jumps.rate(jump, t, h, y)
        return rates

    def _uniform(self, paths: np.ndarray, purpose: int | np.ndarray) -> np.ndarray:
        """Numbers in (0, 1) that belong to each path's next jump."""
        counter = (self._made[paths] << np.uint64(16)) + np.asarray(purpose, np.uint64) + np.uint64(1)
        bits = _mixed(self._keys[paths] + counter * np.uint64(0x9E3779B97F4A7C15))
        return np.asarray(((bits >> np.uint64(12)) + 0.5) / 2**52)


def _mixed(bits: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64 (Steele, Lea and Flood 2014), with Stafford's constants."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(bits ^ (bits >> np.uint64(31)))
