"""What the solver asks of a method."""

from typing import Protocol

import numpy as np

from dswitch.methods import Method
from dswitch.process.dynamics import Dynamics
from dswitch.runtime.capacity import Capacity, Footprint
from dswitch.runtime.forecast import Forecast
from dswitch.runtime.run import Run
from dswitch.store.schema import Json, Outcome


class Plan(Protocol):
    """One scheme of one method, fitted to one problem. Making a plan solves nothing."""

    @property
    def dynamics(self) -> Dynamics:
        """The problem's state, in the coordinates and with the steps that the scheme takes."""

    @property
    def method(self) -> Method:
        """The options, as the user gave them."""

    @property
    def sample(self) -> np.ndarray:
        """Points (axis, point) where the process goes, on which the problem is checked."""

    @property
    def needs_disk(self) -> bool:
        """Whether its working arrays are too large for memory, even when no store is asked for."""

    def check(self, capacity: Capacity) -> Footprint:
        """What the first lattice or tree that can be the result takes.

        Raises InputError if it does not fit.
        """

    def forecast(self, capacity: Capacity) -> Forecast | None:
        """What that same lattice or tree is expected to cost, if the scheme has a model of that."""

    def summary(self) -> Json:
        """The options as resolved, for that same lattice or tree."""

    def solve(self, run: Run) -> Outcome:
        """Write the result's large arrays to the run's workspace, and return the rest."""
