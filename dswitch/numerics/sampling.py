"""Monte Carlo in shards: their random streams, their sizes, and means that combine across them."""

import zlib
from typing import NamedTuple

import numpy as np


def stream(seed: int, purpose: str, *key: int) -> np.random.Generator:
    """Random numbers that belong to a piece of work, whichever worker does it."""
    sequence = np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()), *key))
    return np.random.Generator(np.random.SFC64(sequence))


def shard_sizes(total: int, most: int) -> list[int]:
    """As few shares of at most `most` as hold `total`, which differ by one at most."""
    count = -(-total // most)
    size, larger = divmod(total, count)
    return [size + 1] * larger + [size] * (count - larger)


class Moments(NamedTuple):
    """The mean and the spread of some samples."""

    paths: int
    mean: np.ndarray
    squares: np.ndarray  # the sum of squared differences from the mean

    @classmethod
    def of(cls, samples: np.ndarray) -> "Moments":
        """Of the samples along the last axis."""
        mean = samples.mean(axis=-1)
        return cls(samples.shape[-1], mean, ((samples - mean[..., None]) ** 2).sum(axis=-1))

    @property
    def standard_error(self) -> np.ndarray:
        return np.sqrt(self.squares / (self.paths * max(self.paths - 1, 1)))


def pool(*shards: Moments) -> Moments:
    """The moments of all the shards' samples together."""
    paths = sum(shard.paths for shard in shards)
    mean = np.sum([shard.paths * shard.mean for shard in shards], axis=0) / paths
    return Moments(paths, mean, np.sum([s.squares + s.paths * (s.mean - mean) ** 2 for s in shards], axis=0))
