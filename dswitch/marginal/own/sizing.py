"""A tree's nodes and shards on given paths. Few paths get a small fit."""

import math
from dataclasses import replace

import numpy as np

from dswitch.marginal.features import Features
from dswitch.marginal.own.samples import Copy, OwnSamples
from dswitch.marginal.sizing import Sizing, TunedSizing
from dswitch.methods import Marginal
from dswitch.paths.samples import BATCH, Samples
from dswitch.paths.walker import Walker
from dswitch.process.dynamics import Dynamics


class OwnSizing(TunedSizing):
    """On the first `method.paths` of the paths that are `fitted`."""

    _SPARSENESS = 12  # a path has one sample and no mirror image, so a cell needs more of them

    def __init__(
        self, dynamics: Dynamics, method: Marginal, fitted: Copy, pilot: dict[float, np.ndarray]
    ) -> None:
        assert method.path_count is not None
        self._fitted, self._given_pilot = fitted, pilot
        Sizing.__init__(self, dynamics, method, None, fitted.dates.timeline, 1, method.path_count)

    @property
    def shards(self) -> list[int]:
        """A shard is a batch of the copy, so each path is used once."""
        return [min(BATCH, self.paths - first) for first in range(0, self.paths, BATCH)]

    @property
    def work_bytes(self) -> int:
        """As many paths again are held out."""
        return 2 * 8 * math.prod(self._fitted.field.shape)

    def _samples(self, walker: Walker) -> Samples:
        return OwnSamples(walker, self.method.seed, self._fitted, self._given_pilot)

    def _features(self) -> Features:
        """Looking ahead would take a drift."""
        return replace(super()._features(), ahead=0.0)
