"""The randomness of a step. Everything that draws, mirrors, refines or integrates over it is here."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dswitch.process.spherical_radial import SphericalRadialRule

PathIndex = np.ndarray | slice


class Noise(NamedTuple):
    """The noise of one interval between dates, which is taken in one or more *parts*.

    Each path goes on in one or more ways, its *samples*. A path axis of length 1 stands for every path.
    """

    normals: np.ndarray  # standard and independent, by (part, normal, sample, path)

    @property
    def samples(self) -> int:
        return int(self.normals.shape[2])

    @property
    def paths(self) -> int:
        return int(self.normals.shape[3])

    @classmethod
    def at_nodes(cls, nodes: np.ndarray) -> "Noise":
        """One part, whose samples are a quadrature rule's nodes (normal, node) on every path."""
        return cls(nodes[None, :, :, None])

    @classmethod
    def joined(cls, noises: Sequence["Noise"]) -> "Noise":
        """The samples of each, one after another."""
        return cls(np.concatenate([noise.normals for noise in noises], axis=2))

    def part(self, i: int) -> "Noise":
        """The noise of step i. After the first step, each sample has become a path of its own."""
        normals = self.normals[i : i + 1]
        return Noise(normals.reshape(1, normals.shape[1], 1, self.samples * self.paths) if i else normals)

    def on_paths(self, index: PathIndex) -> "Noise":
        return Noise(self.normals[..., index])

    def antithetic(self) -> "Noise":
        """Each sample, and then its mirror image."""
        return Noise.joined([self, Noise(-self.normals)])

    def in_mirrored_pairs(self) -> "Noise":
        """Twice the paths: each is followed by its mirror image."""
        return Noise(np.stack([self.normals, -self.normals], axis=-1).reshape(*self.normals.shape[:3], -1))

    def magnified(self, gain: float) -> "Noise":
        """Noise that takes a few paths as far as many would go."""
        return Noise(gain * self.normals)

    def halved(self, bridge: "Noise") -> "Noise":
        """The same Brownian paths in twice the parts, filled in by `bridge`.

        Each path becomes two, with opposite bridges: the first of every pair, and then the second.
        """
        halves = np.concatenate([self.normals + bridge.normals, self.normals - bridge.normals], axis=3)
        halves /= math.sqrt(2)
        both = np.stack([halves, np.roll(halves, self.paths, axis=3)], axis=1)
        return Noise(both.reshape(2 * len(halves), *halves.shape[1:]))


class NoiseLaw(NamedTuple):
    """What makes a `Noise`: so many independent normals for each of so many parts."""

    n_normals: int
    parts: int = 1

    def draw(self, rng: np.random.Generator, paths: int) -> Noise:
        """One sample for each path."""
        return Noise(rng.standard_normal((self.parts, self.n_normals, 1, paths)))

    def none(self) -> Noise:
        """The sample in which nothing random happens."""
        return Noise(np.zeros((self.parts, self.n_normals, 1, 1)))

    def quadrature(self, rng: np.random.Generator, paths: int, samples: int) -> "Quadrature":
        """About so many samples for each path, whose weighted sum is an unbiased expectation."""
        return Quadrature(SphericalRadialRule(rng, self.n_normals, self.parts, paths, samples))

    def quadrature_size(self, samples: int) -> int:
        """How many samples `quadrature` really takes."""
        return SphericalRadialRule.size(self.n_normals, samples)


class Quadrature(NamedTuple):
    rule: SphericalRadialRule

    def draw(self) -> tuple[Noise, np.ndarray]:
        """Fresh noise, and its weights (sample, path)."""
        normals, weights = self.rule.draw()
        return Noise(normals), weights
