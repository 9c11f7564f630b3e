"""Random rules for a Gaussian expectation, which are unbiased and nearly exact for smooth functions.

A *frame* is the 2d points ±R q_i, for d random orthonormal directions q_i and a random radius R. With a
point at the centre, and weights that depend on R, each frame is exact for cubics (Genz and Monahan 1998).
On a line, the radii are stratified instead, and two fixed points make the rule exact for the square.
"""

import math

import numpy as np

from dswitch.numerics.linear import affine


class SphericalRadialRule:
    """A rule for each of `paths` paths, of about `samples` points in d dimensions."""

    def __init__(self, rng: np.random.Generator, d: int, parts: int, paths: int, samples: int) -> None:
        self._rng, self._parts = rng, parts
        self._frames, self._samples = _frames(d, samples), self.size(d, samples)
        self._directions = np.ascontiguousarray(_rotations(rng, paths, d).transpose(1, 2, 0))

    @staticmethod
    def size(d: int, samples: int) -> int:
        """The points of the frames, the centre twice, and on a line the two fixed points."""
        return 2 * _frames(d, samples) * d + (4 if d == 1 else 2)

    def draw(self) -> tuple[np.ndarray, np.ndarray]:
        """Normals (part, axis, sample, path), and weights (sample, path).

        The second half mirrors the first.
        """
        rng, frames, (d, _, paths) = self._rng, self._frames, self._directions.shape
        z, weights = np.zeros((d, self._samples // 2, paths)), np.zeros((self._samples // 2, paths))
        if d == 1:
            from scipy.special import ndtri

            tail = (np.arange(1, frames + 1)[:, None] - rng.random((frames, paths))) / frames
            radii = ndtri(tail / 2)
            weights[:-2] = 0.5 / frames
            z[0, -2], weights[-2] = 2.0, (1 - (radii**2).mean(axis=0)) / 8
        else:
            radii = np.sqrt(rng.chisquare(d + 2, (frames, paths)))
            weights[:-1] = np.repeat(0.5 / frames / radii**2, d, axis=0)
        weights[-1] = 0.5 - weights.sum(axis=0)  # the centre
        if d:
            for frame, turn in enumerate(_rotations(rng, frames, d)):
                z[:, frame * d : (frame + 1) * d] = affine(turn, self._directions) * radii[frame]
        steps = z[None]
        if self._parts > 1:  # a Brownian bridge to each end
            bridge = rng.standard_normal((self._parts, *z.shape))
            steps = z / math.sqrt(self._parts) + bridge - bridge.mean(axis=0)
        return np.concatenate([steps, -steps], axis=2), np.concatenate([weights, weights])


def _frames(d: int, samples: int) -> int:
    return max(round(samples / max(2 * d, 1)), 1)


def _rotations(rng: np.random.Generator, count: int, d: int) -> np.ndarray:
    """Matrices whose columns, up to their signs, are uniformly random and orthonormal."""
    return np.ones((count, d, d)) if d < 2 else np.linalg.qr(rng.standard_normal((count, d, d))).Q
