"""The randomness of a step. Everything that draws, mirrors, refines or integrates over it is here."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dswitch.process.lattice_rule import LatticeRule
from dswitch.process.spherical_radial import SphericalRadialRule
from dswitch.process.subspace_rule import SubspaceRule

PathIndex = np.ndarray | slice
# How a sample's jumps come: by their own law, never, or first at a given time. The last two are weighted.
NATURAL, FORBIDDEN, FORCED = 0.0, 1.0, 2.0
_MANY_JUMPS = 1.5  # in an interval: with more, little is gained by telling samples with none from the others


class Noise(NamedTuple):
    """The noise of one interval between dates, which is taken in one or more *parts*.

    Each path goes on in one or more ways, its *samples*. A path axis of length 1 stands for every path.
    """

    normals: np.ndarray  # standard and independent, by (part, normal, sample, path)
    # With jumps, by (mark, sample, path): uniforms for the first one's time and size, and how they come.
    marks: np.ndarray | None = None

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
        marks = [noise.marks for noise in noises if noise.marks is not None]
        return cls(
            np.concatenate([noise.normals for noise in noises], axis=2),
            np.concatenate(marks, axis=1) if marks else None,
        )

    def part(self, i: int) -> "Noise":
        """The noise of step i, without the marks, which are the whole interval's.

        After the first step, each sample has become a path of its own.
        """
        normals = self.normals[i : i + 1]
        return Noise(normals.reshape(1, normals.shape[1], 1, self.samples * self.paths) if i else normals)

    def on_paths(self, index: PathIndex) -> "Noise":
        return Noise(self.normals[..., index], None if self.marks is None else self.marks[..., index])

    def antithetic(self) -> "Noise":
        """Each sample, and then its mirror image."""
        return Noise.joined([self, self._mirrored()])

    def in_mirrored_pairs(self) -> "Noise":
        """Twice the paths: each is followed by its mirror image."""
        other = self._mirrored()
        normals = np.stack([self.normals, other.normals], axis=-1).reshape(
            *self.normals.shape[:3], 2 * self.paths
        )
        if self.marks is None or other.marks is None:
            return Noise(normals)
        return Noise(normals, np.stack([self.marks, other.marks], axis=-1).reshape(3, self.samples, -1))

    def _mirrored(self) -> "Noise":
        return Noise(
            -self.normals,
            None if self.marks is None else np.concatenate([1 - self.marks[:2], self.marks[2:]]),
        )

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
        return Noise(
            both.reshape(2 * len(halves), *halves.shape[1:]),
            None if self.marks is None else np.tile(self.marks, 2),
        )


class NoiseLaw(NamedTuple):
    """What makes a `Noise`: so many independent normals for each of so many parts."""

    n_normals: int
    parts: int = 1
    jumps: float | None = None  # if there are any, about how many come in an interval
    rule: type[SphericalRadialRule] | type[LatticeRule] = SphericalRadialRule  # for expectations
    directions: np.ndarray | None = None  # (normal, direction), if the rule should keep to a few

    @property
    def dimension(self) -> int:
        """Of the rule."""
        return self.n_normals if self.directions is None else int(self.directions.shape[1])

    def draw(self, rng: np.random.Generator, paths: int) -> Noise:
        """One sample for each path."""
        normals = rng.standard_normal((self.parts, self.n_normals, 1, paths))
        return Noise(normals, None if self.jumps is None else _marks(rng, 1, paths, NATURAL))

    def none(self) -> Noise:
        """The sample in which nothing random happens."""
        return Noise(np.zeros((self.parts, self.n_normals, 1, 1)))

    def quadrature(self, rng: np.random.Generator, paths: int, samples: int) -> "Quadrature":
        """About so many samples for each path, whose weighted sum is an unbiased expectation."""
        along = self.rule(rng, self.dimension, self.parts, paths, samples)
        rule = along if self.directions is None else SubspaceRule(rng, self.directions, along)
        return Quadrature(self, rng, paths, rule, self._jump_pairs(samples))

    def quadrature_size(self, samples: int) -> int:
        """How many samples `quadrature` really takes."""
        smooth = 0 if self.has_many_jumps else self.rule.size(self.dimension, samples)
        return smooth + 2 * self._jump_pairs(samples)

    @property
    def has_many_jumps(self) -> bool:
        return self.jumps is not None and self.jumps > _MANY_JUMPS

    def _jump_pairs(self, samples: int) -> int:
        return 0 if self.jumps is None else max(samples // 2, 2) * (2 if self.has_many_jumps else 1)


class Quadrature(NamedTuple):
    """The smooth rule has no jumps. More samples each have one at least, with stratified times and sizes.

    Each weight is still to be multiplied by its sample's likelihood, which the steps find.
    """

    law: NoiseLaw
    rng: np.random.Generator
    paths: int
    rule: SphericalRadialRule | LatticeRule | SubspaceRule
    jump_pairs: int

    def draw(self) -> tuple[Noise, np.ndarray]:
        """Fresh noise, and its weights (sample, path)."""
        law, rng, paths, count = self.law, self.rng, self.paths, 2 * self.jump_pairs
        normals, weights = self.rule.draw()
        if not count:
            return Noise(normals), weights
        half = rng.standard_normal((law.parts, law.n_normals, self.jump_pairs, paths))
        mirrored = np.stack([half, -half], axis=3).reshape(law.parts, law.n_normals, count, paths)
        jumping = Noise(mirrored, _marks(rng, count, paths, NATURAL if law.has_many_jumps else FORCED))
        shares = np.full((count, paths), 1 / count)
        if law.has_many_jumps:
            return jumping, shares
        calm = Noise(
            normals, np.broadcast_to(np.array([0.5, 0.5, FORBIDDEN])[:, None, None], (3, *weights.shape))
        )
        return Noise.joined([calm, jumping]), np.concatenate([weights, shares])


def _marks(rng: np.random.Generator, samples: int, paths: int, kind: float) -> np.ndarray:
    """A Latin hypercube on each path. The uniforms are strictly between 0 and 1."""
    strata = np.arange(samples)[:, None]
    shuffled = (rng.permutation(samples)[:, None] + rng.integers(samples, size=paths)) % samples
    when, size = (
        (own + rng.uniform(1e-13, 1 - 1e-13, (samples, paths))) / samples for own in (shuffled, strata)
    )
    return np.array([when, size, np.full(size.shape, kind)])
