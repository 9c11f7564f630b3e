"""How many paths go from each cell of one date to each cell of the next. Shards' counts add."""

from typing import NamedTuple

import numpy as np


class Counts(NamedTuple):
    """Only the pairs that occur, in order. A key is origin * width + target."""

    keys: np.ndarray
    paths: np.ndarray
    width: int
    squares: float  # the paths' squared distances to their targets, summed

    @classmethod
    def of(cls, origin: np.ndarray, target: np.ndarray, width: int, squares: float) -> "Counts":
        return _gathered(origin * width + target, None, width, squares)

    @property
    def origin(self) -> np.ndarray:
        return self.keys // self.width

    @property
    def target(self) -> np.ndarray:
        return self.keys % self.width

    @property
    def weights(self) -> np.ndarray:
        """The share of the paths in each target."""
        return np.bincount(self.target, self.paths, self.width) / self.paths.sum()

    @property
    def distortion(self) -> float:
        return float(self.squares / self.paths.sum())


def add_counts(*shards: Counts) -> Counts:
    if len(shards) == 1:
        return shards[0]
    keys, paths = np.concatenate([s.keys for s in shards]), np.concatenate([s.paths for s in shards])
    return _gathered(keys, paths, shards[0].width, sum(shard.squares for shard in shards))


def _gathered(keys: np.ndarray, paths: np.ndarray | None, width: int, squares: float) -> Counts:
    if keys.max() < 8 * len(keys):  # a dense table is then faster than sorting
        table = np.bincount(keys, paths)
        distinct = np.flatnonzero(table)
        return Counts(distinct, table[distinct].astype(np.int64), width, squares)
    if paths is None:
        distinct, found = np.unique(keys, return_counts=True)
        return Counts(distinct, found, width, squares)
    order = np.argsort(keys, kind="stable")  # it only has to merge the shards, which are each in order
    keys = keys[order]
    firsts = np.flatnonzero(np.diff(keys, prepend=-1))
    return Counts(keys[firsts], np.add.reduceat(paths[order], firsts), width, squares)
