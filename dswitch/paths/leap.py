"""One exact step from a date to the next, with the expected profit on the way in closed form.

If the state is Gaussian and a profit is affine in it, the profit's expected integral is affine in the state
at the start. That is all that a fit or a bound needs, however many steps a path's own profit would take.
"""

import math
from typing import NamedTuple

import numpy as np

from dswitch.numerics.linear import add_affine, affine, root
from dswitch.paths.walker import Arrival, Walker
from dswitch.problem.coefficients import Coefficient
from dswitch.process.dynamics import Dynamics
from dswitch.process.gaussian import LinearCoefficients, exact_law
from dswitch.process.noise import Noise
from dswitch.process.points import Points


def leaping(walker: Walker) -> Walker:
    """A walker for expectations on the same dates: one that leaps if the problem allows, or else this one."""
    dynamics = walker.dynamics
    can_leap = (
        not (dynamics.controlled or dynamics.jumps)
        and dynamics.n_normals > 0  # a state that is known only from given paths has none
        and dynamics.has_exact_steps
        and walker.timeline.is_even
        and _has_affine_profits(dynamics)
    )
    return LeapingWalker(walker) if can_leap else walker


class _Profits(NamedTuple):
    """Each regime's expected profit until the next date is slope @ y + constant."""

    slope: np.ndarray
    constant: np.ndarray


class LeapingWalker(Walker):
    """Its arrivals have earned what their paths could expect at the start, and not what they did earn."""

    @property
    def is_exact(self) -> bool:
        return True

    def __init__(self, walker: Walker) -> None:
        super().__init__(walker.dynamics, walker.timeline, 1, walker.levels)
        self.control = walker.control
        motion, h = self.dynamics.motions[0], self.timeline.length(0)
        self._law = motion.law(0.0, h)
        self._factor = root(self._law.covariance)[:, motion.reached_by_noise]
        self._profits = _expected_profits(self.dynamics, h)

    def advance(
        self, k: int, before: Points, noise: Noise, motion: int = 0, record_kink_arguments: bool = False
    ) -> Arrival:
        y = np.asarray(before.y)
        moved = add_affine(affine(self._law.matrix, y, self._law.shift), self._factor, noise.normals[0])
        earned = affine(self._profits.slope, y, self._profits.constant)
        return Arrival(
            Points(self.dynamics, moved.reshape(len(y), -1), record_kink_arguments),
            np.repeat(earned[:, None], noise.samples, axis=1),
        )


def _has_affine_profits(dynamics: Dynamics) -> bool:
    """Whether each is affine in the stepping coordinates, and free of time and of any stock."""
    problem = dynamics.problem
    degrees = {name: 1.0 for name, log in zip(problem.state_names, dynamics.log, strict=True) if not log}
    for name, definition in problem.names.definitions.items():  # each uses only those before it
        degrees[name] = _degree(definition, degrees)
    return all(_degree(regime.profit, degrees) <= 1 for regime in problem.regimes)


def _degree(coefficient: Coefficient, degrees: dict[str, float]) -> float:
    """Of an expression as a polynomial, given those of its names. It is infinite for anything else."""
    if coefficient.opaque:
        return math.inf
    stack: list[float] = []
    for what, arity in coefficient.program:
        arguments = [stack.pop() for _ in range(arity)][::-1]
        if not arity:
            stack.append(degrees.get(what, math.inf) if isinstance(what, str) else 0.0)
        elif what in ("+", "-", "negate"):
            stack.append(max(arguments))
        elif what == "*" or (what == "/" and arguments[1] == 0):
            stack.append(sum(arguments))
        else:
            stack.append(math.inf)
    return stack[0]


def _expected_profits(dynamics: Dynamics, h: float) -> _Profits:
    """Each regime's earnings with interest, dI = (profit + r I) dt, join the state as a linear axis."""
    problem, motion = dynamics.problem, dynamics.motions[0]
    d, regimes = len(motion.origin), len(problem.regimes)
    y = motion.origin[:, None] + np.hstack([np.zeros((d, 1)), np.diag(motion.scale)])
    scope = Points(dynamics, y).scope(0.0)
    rates = np.array([np.broadcast_to(scope.checked(regime.profit), d + 1) for regime in problem.regimes])
    rises = rates[:, 1:] - rates[:, :1]
    if not rises.any():
        return _Profits(rises, rates[:, 0] * sum(dynamics.earnings.weights(h)))
    own = motion.linear_coefficients(0.0, h)
    slope = np.block(
        [[own.slope, np.zeros((d, regimes))], [rises / motion.scale, problem.discount * np.eye(regimes)]]
    )
    joint = LinearCoefficients(np.append(own.drift, rates[:, 0]), slope, np.zeros(slope.shape))
    scale = np.append(motion.scale, np.full(regimes, h * np.abs(rises).sum()))
    law = exact_law(joint, h, np.append(motion.origin, np.zeros(regimes)), scale)
    discount = math.exp(-problem.discount * h)
    return _Profits(discount * law.matrix[d:, :d], discount * law.shift[d:])
