"""A random rule for a Gaussian expectation that suits functions with many kinks, in any dimension."""

import math

import numpy as np

from dswitch.numerics.lattice_points import lattice_normals

_MOST_SAMPLES = 2048  # the search for a lattice takes time with the square of its size


class LatticeRule:
    """As `SphericalRadialRule`, with the points of a shifted lattice and equal weights.

    It is exact for odd functions alone, but its error falls faster with the samples, and a sample costs
    time in proportion to d rather than to its square.
    """

    def __init__(self, rng: np.random.Generator, d: int, parts: int, paths: int, samples: int) -> None:
        self._rng, self._d, self._parts, self._paths = rng, d, parts, paths
        self._samples = self.size(d, samples)

    @staticmethod
    def size(d: int, samples: int) -> int:
        """The nearest power of 2."""
        return min(1 << max(round(math.log2(samples)), 2), _MOST_SAMPLES)

    def draw(self) -> tuple[np.ndarray, np.ndarray]:
        """Normals (part, axis, sample, path), and weights (sample, path)."""
        steps = lattice_normals(self._rng, self._d, self._samples, self._paths)[None]
        if self._parts > 1:  # a Brownian bridge to each end
            bridge = self._rng.standard_normal((self._parts, self._d, self._samples // 2, self._paths))
            bridge -= bridge.mean(axis=0)
            steps = steps / math.sqrt(self._parts) + np.concatenate([bridge, -bridge], axis=2)
        return steps, np.full((self._samples, self._paths), 1 / self._samples)
