"""A step of weak order two, for a motion whose law is not Gaussian.

It follows Platen's explicit scheme (Kloeden and Platen 1992, section 15.1), which takes differences of the
coefficients in place of derivatives. Lévy areas are left out, so the order drops to one where a volatility
depends on another noisy state.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from dswitch.numerics.linear import affine
from dswitch.process import limits
from dswitch.process.clock import Pieces
from dswitch.process.coordinates import Values

if TYPE_CHECKING:
    from dswitch.process.diffusion import Motion

_NEAR = 4  # deviations from a limit at which the volatility vanishes: a nearer step must not cross it


class SecondOrderStep:
    """One step of length h from points y (axis, point), with normals z (normal, sample, point or 1)."""

    def __init__(self, motion: "Motion", pieces: Pieces, h: float, y: np.ndarray, z: np.ndarray) -> None:
        self.motion, self.pieces, self.h, self.z = motion, pieces, h, z
        self.drift, volatility = motion.coefficient_rows(pieces, y)
        self.deviation = math.sqrt(h) * volatility
        self.ahead = y + h * self.drift  # where the drift alone leads
        self.shocks = affine(motion.correlation_root, z)  # (axis, sample, point), correlated

    def euler(self) -> np.ndarray:
        """The points after an Euler step (axis, sample, point)."""
        return np.asarray(self.ahead[:, None] + self.deviation[:, None] * self.shocks)

    def corrected(self) -> np.ndarray:
        """The Euler step, with the drift by the trapezoid rule and with the volatility's own changes."""
        motion, moved = self.motion, self.euler()
        late_drift = motion.coefficients(self.pieces, motion.inside(moved))[0]
        for a in range(len(moved)):
            moved[a] += self.h / 2 * (late_drift[a] - self.drift[a])
        for a in np.flatnonzero(~motion.constant_volatility).tolist():
            deviation_ahead = self._deviation_at(a, self.ahead)
            self._add_volatility_terms(moved[a], a, deviation_ahead)
            for limit, side in ((motion.low[a], 1), (motion.high[a], -1)):
                if math.isfinite(limit) and motion.volatility_vanishes(self.pieces[0][0], a, limit):
                    moved[a] = self._kept_from_limit(moved[a], a, deviation_ahead, limit, side)
        return moved

    def _deviation_at(self, a: int, y: np.ndarray) -> Values:
        return math.sqrt(self.h) * self.motion.coefficients(self.pieces, self.motion.inside(y), [a])[1][0]

    def _drift_at(self, a: int, y: np.ndarray) -> Values:
        return self.motion.coefficients(self.pieces, self.motion.inside(y), [a])[0][0]

    def _add_volatility_terms(self, moved: np.ndarray, a: int, deviation_ahead: Values) -> None:
        """Milstein's term for each noise that moves axis a's volatility, and that volatility's mean
        change."""
        motion, root, d = self.motion, self.motion.correlation_root, len(self.ahead)
        # Each noise: its direction, its values, and its correlation with the axis's own shock.
        noises = [(np.eye(d)[a], self.shocks[a], 1.0)]
        if (motion.depends[a] & motion.has_volatility & (np.arange(d) != a)).any():
            used = np.flatnonzero(root[motion.depends[a]].any(axis=0))
            noises = [(root[:, c], self.z[c], root[a, c]) for c in used]
        change = deviation_ahead - self.deviation[a]
        for direction, noise, correlation in noises:
            up, down = (
                self._deviation_at(a, self.ahead + sign * self.deviation * direction[:, None])
                for sign in (1, -1)
            )
            change = change + (up + down) / 2 - deviation_ahead
            moved += (up - down) / 4 * (noise * self.shocks[a] - correlation)
        moved += change / 2 * self.shocks[a]

    def _kept_from_limit(
        self, moved: np.ndarray, a: int, deviation_ahead: Values, limit: float, side: int
    ) -> np.ndarray:
        """Near the limit, a step with the same mean and variance that stays on its `side` of it."""
        inwards = side * np.abs(deviation_ahead)
        pull = self._drift_at(a, self.ahead)
        further = self._drift_at(a, self.ahead + inwards * np.eye(len(self.ahead))[a][:, None])
        slope = (further - pull) / np.where(deviation_ahead == 0, np.inf, inwards)
        distance = side * (self.ahead[a] + self.h / 2 * (pull - self.drift[a]) - limit)
        variance = (self.deviation[a] ** 2 + deviation_ahead**2) / 2 * np.exp(np.minimum(self.h * slope, 1))
        kept = limit + side * limits.positive(distance, variance, side * self.shocks[a])
        return np.where(distance**2 < _NEAR**2 * variance, kept, moved)
