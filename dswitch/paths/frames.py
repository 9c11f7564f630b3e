"""Random rules for a Gaussian expectation, which are unbiased and nearly exact for smooth functions.

A frame is the 2r points ±R q_i, for random orthogonal directions q_i and a radius R. With a point at the
centre and weights that depend on R, each frame is exact for cubics (Genz and Monahan 1998). On a line
those weights have no variance, so there the radii are stratified, and two fixed points correct the square.
"""

import math

import numpy as np

from dswitch.numerics.linear import affine


class Frames:
    def __init__(self, rng: np.random.Generator, noises: int, parts: int, paths: int, points: int) -> None:
        """About `points` samples for each path."""
        self._rng, self._parts = rng, parts
        self.count, self.samples = self.sizes(noises, points)
        self._directions = np.ascontiguousarray(_rotations(rng, paths, noises).transpose(1, 2, 0))

    @staticmethod
    def sizes(noises: int, points: int) -> tuple[int, int]:
        """The numbers of frames and of samples."""
        count = max(round(points / max(2 * noises, 1)), 1)
        return count, 2 * (count * noises + 1 + (noises == 1))

    def draw(self) -> tuple[np.ndarray, np.ndarray]:
        """Noise (part, noise, sample, path), and weights (sample, path)."""
        rng, (r, _, n), half = self._rng, self._directions.shape, self.samples // 2
        z, weights = np.zeros((r, half, n)), np.zeros((half, n))
        if r == 1:
            from scipy.special import ndtri

            tail = (np.arange(1, self.count + 1)[:, None] - rng.random((self.count, n))) / self.count
            radii = ndtri(tail / 2)
            z[0, -2], weights[:-2], weights[-2] = 2.0, 0.5 / self.count, (1 - (radii**2).mean(axis=0)) / 8
        else:
            radii = np.sqrt(rng.chisquare(r + 2, (self.count, n)))
            weights[:-1] = np.repeat(0.5 / self.count / radii**2, r, axis=0)
        weights[-1] = 0.5 - weights.sum(axis=0)
        for frame, turn in enumerate(_rotations(rng, self.count, r) if r else ()):
            z[:, frame * r : (frame + 1) * r] = affine(turn, self._directions) * radii[frame]
        steps = z[None]
        if self._parts > 1:  # a Brownian bridge to each end
            bridge = rng.standard_normal((self._parts, *z.shape))
            steps = z / math.sqrt(self._parts) + bridge - bridge.mean(axis=0)
        return np.concatenate([steps, -steps], axis=2), np.concatenate([weights, weights])


def _rotations(rng: np.random.Generator, count: int, r: int) -> np.ndarray:
    """Matrices whose columns, up to their signs, are uniformly random and orthonormal."""
    return np.ones((count, r, r)) if r < 2 else np.linalg.qr(rng.standard_normal((count, r, r))).Q
