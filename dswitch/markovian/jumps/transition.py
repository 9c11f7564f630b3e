"""The expectation over one step where there are jumps.

An axis that moves and jumps on its own, as a spike or an outage does, gets one dense matrix for the whole
step, in place of its band. Any other jump is split off: half a step of jumps, the diffusion, and the other
half, which is of second order in the step.
"""

import math
from typing import NamedTuple

import numpy as np

from dswitch.markovian.jumps.passes import AxesMap, JumpPass, after_jump, dense, exponential
from dswitch.markovian.lattice import Axis, Box, Lattice
from dswitch.markovian.passes import Band, Pass
from dswitch.markovian.transition import Kind, Moves, Transition, moves_alone
from dswitch.numerics.linear import affine
from dswitch.problem.jumps import Jump
from dswitch.process.diffusion import Motion
from dswitch.process.dynamics import Dynamics

_SHORT = 0.1  # time scales: a dense matrix is made from sub-steps that are no longer


class _DenseMoves(NamedTuple):
    """`transition.Moves` from a matrix."""

    axis: Axis
    matrix: np.ndarray

    def band(self, low: int, high: int) -> Band:
        rows = self.matrix[low:high]
        return np.zeros(len(rows), np.int64), np.full(len(rows), rows.shape[1]), rows.copy()

    def is_identity(self) -> bool:
        return False


def lone_axis(dynamics: Dynamics, jump: Jump) -> int | None:
    """The jump's axis, if it has one alone, which is independent of the others and does not change
    in time."""
    axes, others = dynamics.jumps.axes_read(jump), ~np.eye(len(dynamics.origin), dtype=bool)
    for motion in dynamics.motions:
        if (
            motion.time_dependent
            or (motion.depends & others).any()
            or (motion.correlation != 0)[axes[0]][others[axes[0]]].any()
        ):
            return None
    return axes[0] if len(axes) == 1 else None


def steps_compose(dynamics: Dynamics) -> bool:
    """Whether one long step of the lattice is as good as many short ones."""
    jumps = dynamics.jumps
    return dynamics.has_exact_steps and (
        jumps.commute or all(lone_axis(dynamics, jump) is not None for jump in jumps.each)
    )


class JumpTransition(Transition):
    def __init__(
        self,
        dynamics: Dynamics,
        motion: Motion,
        lattice: Lattice,
        h: float,
        discount: float,
        made: dict[object, AxesMap],
    ) -> None:
        """`made` keeps the maps that do not depend on the step, for all of a lattice's transitions."""
        super().__init__(motion, lattice, h, discount)
        self._jumps, self._made = dynamics.jumps, made
        self._lone: dict[int, list[Jump]] = {}
        self._split: list[Jump] = []
        for jump in dynamics.jumps.each:
            axis = lone_axis(dynamics, jump) if self.kind is Kind.SEPARATE else None
            (self._split if axis is None else self._lone.setdefault(axis, [])).append(jump)
        self._matrices: dict[object, np.ndarray] = {}

    @property
    def entries(self) -> int:
        """A jump of several axes keeps a tube of weights along its path."""
        reads = (self._jumps.axes_read(jump, rate=False) for jump in self._split)
        tubes = [
            max(self.lattice.shape[a] for a in axes) * 5 ** (len(axes) - 1) // 3
            for axes in reads
            if len(axes) > 1
        ]
        return super().entries + sum(tubes)

    def chain(self, box: Box, t: float, held: tuple[int, ...] = (), window_only: bool = False) -> list[Pass]:
        if not self._split:
            return super().chain(box, t, held, window_only)
        if self._jumps.commute:
            chain = super().chain(box, t, held, window_only)
            return [self._pass(chain[0].window, t, self.h), *chain]
        last = self._pass(box, t, self.h / 2)
        chain = super().chain(last.window, t, held, window_only)
        return [self._pass(chain[0].window, t + self.h / 2, self.h / 2), *chain, last]

    def is_separable(self, t: float) -> bool:
        """A jump reaches the whole of its axis, and does not smooth the value as a coarse lattice needs."""
        return False

    def _moves_alone(self, a: int, t: float) -> Moves:
        if a not in self._lone:
            return super()._moves_alone(a, t)
        if a not in self._matrices:
            self._matrices[a] = self._whole_step(a)
        return _DenseMoves(self.lattice.axes[a], self._matrices[a])

    def _whole_step(self, a: int) -> np.ndarray:
        """Symmetric splitting on many sub-steps, and on twice as many, extrapolated to fourth order."""
        axis, part = self.lattice.axes[a], self.motion.part([a])
        generator, fastest = self._generator(self._lone[a])

        def between_jumps(h: float) -> np.ndarray:
            return dense(moves_alone(part, axis, 0.0, h).band(0, axis.size), axis.size)

        def split(halvings: int) -> np.ndarray:
            h = self.h / 2**halvings
            half = exponential(generator, fastest, h / 2)
            found = affine(half, affine(between_jumps(h), half))
            for _ in range(halvings):
                found = affine(found, found)
            return found

        if self._jumps.still[a] or self._jumps.commute:
            return affine(between_jumps(self.h), exponential(generator, fastest, self.h))
        halvings = max(
            math.ceil(math.log2((part.rate(None) + self._jumps.typical_rate) * self.h / _SHORT + 1e-300)), 0
        )
        return (4 * split(halvings + 1) - split(halvings)) / 3

    def _generator(self, jumps: list[Jump]) -> tuple[np.ndarray, float]:
        """Q of steady jumps that all have one and the same axis, and their largest total rate."""
        terms = [
            (np.reshape(self._rate(jump, 0.0, 0.0), (-1, 1)), self._after(jump, 0.0).matrix) for jump in jumps
        ]
        generator = np.sum([rate * (after - np.eye(len(after))) for rate, after in terms], axis=0)
        return generator, sum(float(rate.max()) for rate, _ in terms)

    def _pass(self, box: Box, t: float, h: float) -> JumpPass:
        reads = {tuple(self._jumps.axes_read(jump)) for jump in self._split}
        axes = list(reads.pop())
        if reads or len(axes) > 1 or any("t" in c.uses for jump in self._split for c in jump.coefficients):
            terms = [(self._rate(jump, t, h), self._after(jump, t + h / 2)) for jump in self._split]
            return JumpPass(self.lattice, box, terms, h)
        if ("split", h) not in self._matrices:
            self._matrices["split", h] = exponential(*self._generator(self._split), h)
        return JumpPass(self.lattice, box, [(None, AxesMap(axes, self._matrices["split", h]))], h)

    def _rate(self, jump: Jump, t: float, h: float) -> np.ndarray:
        return np.asarray(self._jumps.rate(jump, t, h, self.lattice.mesh(self.lattice.whole)), float)

    def _after(self, jump: Jump, t: float) -> AxesMap:
        if any("t" in target.uses for target in jump.to):
            return after_jump(self._jumps, jump, self.lattice, t)
        if jump.name not in self._made:
            self._made[jump.name] = after_jump(self._jumps, jump, self.lattice, t)
        return self._made[jump.name]
