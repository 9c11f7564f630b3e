"""The state as the paper's schemes step it (Gassiat, Kharroubi and Pham 2012, section 3).

The step is Euler's, in the coordinates that the problem declares, and is clipped at the state's limits.
Coefficients and profit are taken at the start of the step.
"""

import numpy as np

from dswitch.problem.model import Problem, Regime
from dswitch.process.clock import Clock, Pieces
from dswitch.process.diffusion import Motion
from dswitch.process.dynamics import Dynamics
from dswitch.process.earnings import Earnings, Weights
from dswitch.process.gaussian import Gaussian, LinearCoefficients
from dswitch.process.second_order import SecondOrderStep
from dswitch.process.timeline import Timeline


class EulerMotion(Motion):
    def _axes_with_a_normal(self) -> np.ndarray:
        return self.has_volatility

    def _pieces(self, t: float, h: float) -> Pieces:
        return [(t, 1.0)]

    def _integrate(self, coefficients: LinearCoefficients, h: float) -> Gaussian:
        drift, slope, covariance = coefficients
        return Gaussian.around(self.origin, np.eye(len(drift)) + h * slope, h * drift, h * covariance)

    def _approximate(self, step: SecondOrderStep) -> np.ndarray:
        return step.euler()

    def _reflects(self, a: int) -> bool:
        return False


class EulerEarnings(Earnings):
    def weights(self, h: float) -> Weights:
        return Weights(start=h, end=0.0)

    def deterministic_axes(self, regime: int) -> list[int]:
        return []

    def _pieces(self, regime: int, t: float, h: float) -> Pieces:
        return [(t, 1.0)]


class EulerDynamics(Dynamics):
    def timeline(self, steps: int, halvings: int = 0) -> Timeline:
        return Timeline.even(self.problem.horizon, steps << halvings)

    def switching_times(self, t: float) -> list[float]:
        return [t]

    @staticmethod
    def _logs_and_floors(problem: Problem, clock: Clock) -> tuple[list[bool], list[float]]:
        return [state.log for state in problem.states], [state.low for state in problem.states]

    def _motion(self, regime: Regime) -> Motion:
        return EulerMotion(self, regime)

    def _earnings(self) -> Earnings:
        return EulerEarnings(self)
