"""A problem's jumps in the stepping coordinates: their rates, where they lead, and how they combine."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dswitch.errors import InputError
from dswitch.problem.jumps import Jump
from dswitch.process import draws
from dswitch.process.coordinates import Coordinates, States, Values
from dswitch.process.diffusion import Motion

_TRIALS = 24  # points on which a jump is tested for adding the same amount everywhere


class Jumps:
    """Attributes that are arrays have an entry for each axis.

    Attributes:
        moved: Some jump changes it.
        still: It has no drift and no volatility in any regime, so only jumps can change it.
    """

    def __init__(self, space: Coordinates, motions: Sequence[Motion]) -> None:
        self.space, self.motions, self.each = space, motions, space.problem.jumps
        axes = range(len(space.origin))
        self.moved = np.array([any(a in jump.axes for jump in self.each) for a in axes])
        regimes = [motion.regime for motion in motions]
        self.still = np.array(
            [all(r.drift[a].constant == r.volatility[a].constant == 0 for r in regimes) for a in axes]
        )

    def __len__(self) -> int:
        return len(self.each)

    def rate(self, jump: Jump, t: float, h: float, y: States) -> Values:
        """On points y, averaged over the step from t to t + h."""
        pieces = self.space.clock.pieces(t, h) if h and "t" in jump.rate.uses else [(t, 1.0)]
        x = self.space.to_user(y if jump.rate.uses - {"t"} else self.space.origin)
        total: Values = 0.0
        for when, share in pieces:
            scope = self.space.problem.scope(when, x)
            rate = scope.checked(jump.rate)
            if np.min(rate) < 0:
                value, place = scope.at_a_bad_point(jump.rate, rate >= 0)
                raise InputError(
                    f"{jump.rate.key} is {value:.6g}{place}, and a rate cannot be negative. "
                    f"Guard it with max(..., 0)."
                )
            total = total + share * rate
        return total

    def targets(self, jump: Jump, t: float, y: States, draw: Values) -> list[Values]:
        """Where the jump takes each of its own axes from points y. A state's min and max hold it."""
        space, found = self.space, []
        scope = space.problem.scope(t, space.to_user(y), draw=draw)
        for a, target in zip(jump.axes, jump.to, strict=True):
            state, x = space.problem.states[a], scope.checked(target)
            if space.log[a] and np.min(x) <= 0:
                value, place = scope.at_a_bad_point(target, x > 0)
                raise InputError(
                    f"{target.key} is {value:.6g}{place}, "
                    f"but {state.name} is stepped in logarithms and must stay "
                    f"above 0. Make the jump a factor, as in {state.name} * exp(...), "
                    f'or remove scale = "log".'
                )
            found.append(np.clip(np.log(x) if space.log[a] else x, space.low[a], space.high[a]))
        return found

    def axes_read(self, jump: Jump, rate: bool = True) -> list[int]:
        """The axes that it changes, or that its size or else its rate depend on."""
        used = frozenset().union(*(c.uses for c in (jump.coefficients if rate else jump.to)))
        return [a for a, name in enumerate(self.space.problem.state_names) if name in used or a in jump.axes]

    @cached_property
    def typical_rate(self) -> float:
        """Of all the jumps together: the most at the initial state, or just after a typical jump from it."""
        fastest, origin = 0.0, self.space.origin
        for t in self.space.clock.probes()[::4].tolist() if self.each else []:
            y = np.repeat(origin[:, None], 1 + len(self.each), axis=1)
            for i, jump in enumerate(self.each, 1):
                if self.rate(jump, t, 0.0, origin) > 0:
                    y[list(jump.axes), i] = self.targets(
                        jump, t, origin, draws.quantile(jump.draw, np.array(0.6))
                    )
            fastest = max(fastest, float(np.max(sum(self.rate(jump, t, 0.0, y) for jump in self.each))))
        return fastest

    @cached_property
    def exact(self) -> bool:
        """Whether the law of a step is known, however long the step is.

        Each axis must revert on its own, and each jump must add an amount that, like its rate, depends on
        nothing but axes that are still. What it adds then just decays until the step ends.
        """
        if not self.each:
            return True
        is_coupled = any(
            (m.depends & ~np.eye(len(self.moved), dtype=bool))[:, self.moved].any() for m in self.motions
        )
        if is_coupled or not all(motion.exact for motion in self.motions):
            return False
        moving = {
            name for name, still in zip(self.space.problem.state_names, self.still, strict=True) if not still
        }
        return all(not jump.rate.uses & moving and self._only_adds(jump) for jump in self.each)

    @cached_property
    def commute(self) -> bool:
        """Whether it does not matter when in a step the jumps come."""
        return self.exact and not any(np.any(self.decay(motion)[self.moved]) for motion in self.motions)

    def decay(self, motion: Motion) -> np.ndarray:
        """The rate at which each axis forgets a jump, under an exact motion."""
        return -np.diag(motion.linear_coefficients(0.0, self.space.problem.horizon).slope)

    def _only_adds(self, jump: Jump) -> bool:
        """Whether what the jump adds is free of the axes that move.

        Callables are opaque, so this is a trial.
        """
        moving = {
            name for name, still in zip(self.space.problem.state_names, self.still, strict=True) if not still
        }
        if any((target.rough or target.opaque) and target.uses & moving for target in jump.to):
            return False
        origin, rng = self.space.origin, np.random.default_rng(0)
        reach = np.where(self.still, 0.0, 4 * self.motions[0].scale)
        y = origin[:, None] + reach[:, None] * rng.uniform(-1, 1, (len(origin), _TRIALS))
        draw = draws.quantile(jump.draw, np.array([[0.1], [0.7]]))
        try:
            added = [
                np.broadcast_to(to - y[a], (2, _TRIALS))
                for a, to in zip(jump.axes, self.targets(jump, 0.0, y, draw), strict=True)
            ]
        except InputError:  # it is undefined so far out
            return False
        slack = 1e-12 * self.motions[0].scale[list(jump.axes), None]
        return bool((np.ptp(added, axis=-1) <= slack).all())
