"""A rule whose continuation values are on a coarse lattice."""

import numpy as np

from dswitch.markovian.coarse.transfer import Transfer
from dswitch.markovian.rule import LatticeRule
from dswitch.paths.walker import Walker
from dswitch.process.dynamics import Dynamics
from dswitch.process.points import Points
from dswitch.store.workspace import Array


class CoarseRule(LatticeRule):
    """It reads them with P, so at the fine points it decides as the solve did."""

    def __init__(
        self, walker: Walker, space: Dynamics, transfer: Transfer, continuation: Array, saved: dict[int, int]
    ) -> None:
        super().__init__(walker, space, transfer.fine, continuation, saved)
        self._transfer = transfer

    def continuation(self, k: int, points: Points) -> np.ndarray:
        stencils = self._transfer.stencils(np.asarray(points.y))
        return stencils.read(*self._date(k, stencils.box))
