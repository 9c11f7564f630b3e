"""A state that is known only from the user's own paths."""

import copy
from dataclasses import replace

import numpy as np

from dswitch.errors import InputError
from dswitch.problem.model import Problem
from dswitch.process.dynamics import Dynamics
from dswitch.process.jumping import Steps
from dswitch.process.noise import Noise


class GivenDynamics(Dynamics):
    """Every state is random, by a law that is unknown. Any drift, volatility or jump of the problem is
    set aside."""

    def __init__(self, problem: Problem) -> None:
        still = copy.copy(problem)
        zeros = (problem.names.compile(0, "state"),) * len(problem.states)
        still.regimes = tuple(replace(regime, drift=zeros, volatility=zeros) for regime in problem.regimes)
        still.jumps = ()
        super().__init__(still)
        self.problem = problem
        self.has_volatility = self.is_random = np.ones(len(problem.states), bool)

    def steps(self, noise: Noise, t: float, length: float) -> Steps:
        """Whatever asks for a fresh path ends here, and not in a state that stands still."""
        raise InputError(
            "This result was trained on given paths, so it has no model for fresh ones, and at time 0 it "
            "knows only the initial state. Give paths of your own, or ask about a later date."
        )
