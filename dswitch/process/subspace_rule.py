"""A Gaussian expectation of a function that changes along only a few directions of the noise."""

import numpy as np

from dswitch.numerics.linear import add_affine, affine
from dswitch.process.lattice_rule import LatticeRule
from dswitch.process.spherical_radial import SphericalRadialRule


class SubspaceRule:
    """A rule along some orthonormal `directions` (normal, direction), and one mirrored draw across them.

    The draw keeps it unbiased for every function, so a poor choice of directions costs only precision.
    """

    def __init__(
        self, rng: np.random.Generator, directions: np.ndarray, along: SphericalRadialRule | LatticeRule
    ) -> None:
        self._rng, self._directions, self._along = rng, directions, along

    def draw(self) -> tuple[np.ndarray, np.ndarray]:
        """Normals (part, axis, sample, path), and weights (sample, path)."""
        along, weights = self._along.draw()
        directions, (parts, _, samples, paths) = self._directions, along.shape
        steps = np.empty((parts, len(directions), samples, paths))
        for part, own in zip(steps, along, strict=True):
            across = self._rng.standard_normal((len(directions), paths))
            across -= affine(directions, affine(directions.T, across))
            part[:, : samples // 2] = add_affine(across, directions, own[:, : samples // 2])
            np.negative(part[:, : samples // 2], out=part[:, samples // 2 :])
        return steps, weights
