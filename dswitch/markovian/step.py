"""One Bellman step on one block of the lattice."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dswitch.markovian import discontinuities, kinks, weights
from dswitch.markovian.lattice import Box, Lattice, extents, union, within
from dswitch.markovian.passes import NOTHING, Pass
from dswitch.markovian.transition import Transition
from dswitch.numerics.buffers import recycled, scratch
from dswitch.problem.coefficients import Coefficient
from dswitch.process.dynamics import Dynamics, Points
from dswitch.process.earnings import carried, profit_rate, trapezoid
from dswitch.switching import Costs, Modes, choose, switch, terminal_gains

_CACHED = 2**16  # values that a chain takes at a time, so that its passes stay in the processor's cache

# Is shown each decision date on a block and its margin: (step, continuation, value, policy), in
# buffers that the thread's next step uses again.
Record = Callable[[int, np.ndarray, np.ndarray, np.ndarray], None]


def leaps(dynamics: Dynamics) -> bool:
    problem = dynamics.problem
    exact = not dynamics.euler and all(motion.exact for motion in dynamics.motions)
    return (
        bool(problem.decisions)
        and exact
        and not any(carried(dynamics, i) for i in range(len(problem.regimes)))
    )


class Scheme:
    """The tuned scheme on one lattice with one number of steps.

    Exact steps compose, so values leap from one decision to the next, and the steps between, `parts`
    of each leap, only sample the profit.
    """

    def __init__(self, dynamics: Dynamics, lattice: Lattice, steps: int) -> None:
        problem = dynamics.problem
        self.dynamics, self.lattice, self.dates = dynamics, lattice, problem.decisions or steps
        self.modes = Modes.of(problem, self.dates)
        for count in (self.dates, steps) if leaps(dynamics) else (steps,):
            self.steps, self.h, self.parts = count, problem.horizon / count, steps // count
            self.discount = math.exp(-problem.discount * self.h)
            self.transitions = self._transitions()
            if all(step.kind != "general" for step in self.transitions):
                break
        self.moving = any(motion.timed for motion in dynamics.motions)
        # Axes on which every regime's noise smooths a kink: in the end, and before the next decision.
        self.smoothed = [a for a in range(len(lattice.axes)) if all(m.noisy[a] for m in dynamics.motions)]
        self.smoothed = [] if dynamics.euler else self.smoothed
        blur = np.min([motion.spread for motion in dynamics.motions], axis=0) * math.sqrt(
            problem.horizon / self.dates
        )
        self.resolved = [a for a in self.smoothed if blur[a] >= 0.45 * lattice.axes[a].spacing]

        # With free switching the value closes its own jumps as the step shrinks.
        on_a_line = bool(problem.decisions) and len(self.resolved) == 1
        self.jumping = on_a_line and discontinuities.costs_jump(dynamics, lattice, self.resolved[0])

    def _transitions(self) -> list[Any]:
        return [Transition(motion, self.lattice, self.h, self.discount) for motion in self.dynamics.motions]

    def time(self, k: int) -> float:
        return self.dynamics.problem.horizon * k / self.steps

    def window(self, box: Box, k: int) -> Box:
        """The part of date k + 1 that the block reads."""
        wide = self.lattice.grown(box, kinks.MARGIN)
        return union(
            *(step.chain(wide, self.time(k), window_only=True)[0].window for step in self.transitions)
        )

    def start(self) -> np.ndarray:
        """The initial state's position on the lattice."""
        return self.lattice.positions(self.dynamics.origin[:, None])

    def outside(self, box: Box) -> np.ndarray | None:
        """The points of a box that are no part of the lattice, if any are."""
        return None


class Block:
    """A box of the lattice, with all that its steps need and that does not change with time."""

    def __init__(self, scheme: Scheme, box: Box) -> None:
        self.scheme, self.box = scheme, box
        dynamics, problem = scheme.dynamics, scheme.dynamics.problem
        self.wide = scheme.lattice.grown(box, kinks.MARGIN)
        self.shape = (len(scheme.modes), *extents(self.wide))
        self.own = (slice(None), *within(box, self.wide))
        self._size = math.prod(self.shape)
        motions = dynamics.motion_of[scheme.modes.regime]
        self._groups = [np.flatnonzero(motions == g) for g in range(len(dynamics.motions))]
        self._chains = [
            None if step.motion.timed else step.chain(self.wide, 0.0) for step in scheme.transitions
        ]
        self._paying = [i for i, regime in enumerate(problem.regimes) if regime.profit.constant != 0]
        self._changing = [i for i in self._paying if scheme.moving or "t" in problem.regimes[i].profit.uses]
        self._frozen = {
            i: scheme.transitions[dynamics.motion_of[i]].chain(self.wide, 0.0, tuple(still))
            for i in self._changing
            if (still := carried(dynamics, i)) and not scheme.moving
        }
        self._partial: dict[int, list[Any]] = {}
        self._rewards = (
            np.zeros((len(scheme.modes), self._size // len(scheme.modes))) if self._paying else None
        )
        self._reward(self._rewards, [i for i in self._paying if i not in self._changing], 0.0, self._chains)
        if not self._changing:
            self._partial.clear()
        timed = any("t" in cost.uses for cost in problem.costs.values())
        self._costs = None if timed else self._costs_at(0.0)
        sizes = self.shape[1:]
        self._frame = np.array(
            [(n, math.prod(sizes[a + 1 :]), a in scheme.resolved) for a, n in enumerate(sizes)]
        ).T.copy()

    def __sizeof__(self) -> int:
        """So that Dask moves tasks to the block, not the block to tasks."""
        return 8 * self._size + sum(
            getattr(step, "nbytes", 0) for chain in self._chains for step in chain or ()
        )

    def last(self, record: Record) -> np.ndarray:
        """The block's values at the horizon."""
        scheme, problem = self.scheme, self.scheme.dynamics.problem

        def settle(y: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            points = Points(scheme.dynamics, y)
            gains = terminal_gains(scheme.modes, points)
            return gains, *switch(scheme.modes, gains, Costs.at(points, problem.horizon))

        date = settle(scheme.lattice.mesh(self.wide))
        record(scheme.steps, *date)
        axes = self._rough_axes([*problem.costs.values(), *(regime.terminal for regime in problem.regimes)])
        carry = kinks.band_limited(date[1], lambda y: settle(y)[1], scheme.lattice, self.wide, axes)
        return np.ascontiguousarray(carry[self.own])

    def step(self, k: int, later: np.ndarray, window: Box, record: Record) -> np.ndarray:
        """From date k + 1 on `window`, the block's values at date k."""
        scheme, modes, t = self.scheme, self.scheme.modes, self.scheme.time(k)
        chains, rewards = self._chains, self._rewards
        if scheme.moving:
            chains = [
                chain or step.chain(self.wide, t)
                for chain, step in zip(chains, scheme.transitions, strict=True)
            ]
        if self._changing and rewards is not None:
            self._reward(rewards := rewards.copy(), self._changing, t, chains)
        deciding, flat = k * scheme.dates % scheme.steps == 0, (len(modes), -1)
        value = recycled(self._size).reshape(flat)
        continuation = scratch("continuation", self._size).reshape(flat) if deciding else value
        for group, chain in zip(self._groups, chains, strict=True):
            _expect(chain, group, later, window, continuation, rewards)
        if deciding:
            costs = self._costs or self._costs_at(t)
            policy = scratch("policy", self._size, np.int16).reshape(flat)
            choose(continuation, modes.regime, modes.target, modes.floor, *costs, value, policy)
            record(k, continuation, value, policy)
            if scheme.jumping:
                arrays = (value.reshape(self.shape), continuation.reshape(self.shape))
                value = discontinuities.across_jumps(
                    *arrays, scheme.dynamics, modes, scheme.lattice, self.wide, scheme.resolved[0], t
                )
            elif scheme.resolved:
                kinks.correct(value, policy, continuation, modes.regime, modes.target, *costs, self._frame)
        return value.reshape(self.shape)[self.own]

    def holds_start(self) -> bool:
        """True of one block, whose margin has all the points that the initial value is read from."""
        if self.box == self.scheme.lattice.whole:
            return True
        sizes = np.array(self.scheme.lattice.shape)
        cell = np.clip(
            np.floor(self.scheme.start()[:, 0] + 1e-9), np.minimum(1, sizes - 1), np.maximum(sizes - 2, 0)
        )
        return all(low <= i < high for i, (low, high) in zip(cell, self.box, strict=True))

    def initial_value(self, continuation: np.ndarray) -> list[float]:
        """Each regime's value, and then each one's value if it stays for now.

        The continuation is smooth, so it is what is interpolated; the switch comes after.
        """
        scheme = self.scheme
        found = weights.interpolate(
            continuation, scheme.start(), scheme.lattice.geometry, np.array(self.wide)
        )
        y = scheme.dynamics.origin[:, None]
        if scheme.dynamics.euler:
            y = np.array(
                [
                    axis.nodes[[int(i)]]
                    for axis, i in zip(scheme.lattice.axes, scheme.start()[:, 0], strict=True)
                ]
            )
        value, _ = switch(scheme.modes, found, Costs.at(Points(scheme.dynamics, y), 0.0))
        q = len(scheme.dynamics.problem.regimes)
        return [*value[:q, 0].tolist(), *found[:q, 0].tolist()]

    def _costs_at(self, t: float) -> Costs:
        return Costs.at(Points(self.scheme.dynamics, self.scheme.lattice.mesh(self.wide)), t)

    def _rough_axes(self, coefficients: list[Coefficient]) -> list[int]:
        names = self.scheme.dynamics.problem.state_names
        return [a for a in self.scheme.smoothed if any(names[a] in c.uses for c in coefficients)]

    def _reward(self, rewards: Any, regimes: list[int], t: float, chains: list[Any]) -> None:
        """Fill in the expected, discounted profit of one step in each of these regimes."""
        scheme, lattice, dynamics = self.scheme, self.scheme.lattice, self.scheme.dynamics
        h = scheme.h / scheme.parts
        start, end = trapezoid(dynamics, h)
        end *= math.exp(dynamics.problem.discount * h)  # a chain brings its own discount
        for i in regimes:
            profit, g = dynamics.problem.regimes[i].profit, dynamics.motion_of[i]
            ahead = [*self._part_way(g), chains[g]]
            if still := carried(dynamics, i):
                ahead = [self._frozen.get(i) or scheme.transitions[g].chain(self.wide, t, tuple(still))]
            box = lattice.grown(union(self.wide, *(chain[0].window for chain in ahead)), kinks.MARGIN)
            rates = self._rates(i, box, t, h)
            earned = (start * rates[0][within(self.wide, box)]).reshape(1, -1)
            for j, chain in enumerate(ahead if end else (), 1):
                place = (slice(None), *within(chain[0].window, box))
                weighted = end * rates[place]
                if j < scheme.parts:
                    rates = self._rates(i, box, t + j * h, h) if "t" in profit.uses else rates
                    weighted += start * rates[place]
                _expect(
                    chain,
                    np.zeros(1, int),
                    weighted,
                    chain[0].window,
                    total := np.empty(earned.shape),
                    earned,
                )
                earned = total
            rewards[scheme.modes.regime == i] = earned

    def _part_way(self, g: int) -> list[Any]:
        """The chains from a date to the end of each part of its leap, but the last."""
        scheme, motion = self.scheme, self.scheme.dynamics.motions[g]
        if g not in self._partial:
            self._partial[g] = [
                Transition(motion, scheme.lattice, share * scheme.h, scheme.discount**share).chain(
                    self.wide, 0.0
                )
                for share in np.arange(1, scheme.parts) / scheme.parts
            ]
        return self._partial[g]

    def _rates(self, i: int, box: Box, t: float, h: float) -> np.ndarray:
        dynamics, lattice = self.scheme.dynamics, self.scheme.lattice
        profit = dynamics.problem.regimes[i].profit

        def rate(y: list[np.ndarray]) -> np.ndarray:
            found = np.asarray(profit_rate(Points(dynamics, y), i, t, h), dtype=float)
            return found.reshape(1, *(found.shape or [1] * y[0].ndim))

        rates = rate(lattice.mesh(box))
        if (profit.rough or profit.opaque) and (axes := self._rough_axes([profit])):
            rates = kinks.band_limited(rates, rate, lattice, box, axes, every_step=i in self._changing)
        return np.broadcast_to(rates, (1, *extents(box)))


def _expect(chain: Any, group: np.ndarray, later: np.ndarray, window: Box, out: np.ndarray, add: Any) -> None:
    """out[group] = the chain applied to later[group], plus add[group]."""
    passes: list[Pass] = chain
    if passes[0].window != window:
        later = later[(slice(None), *within(passes[0].window, window))]
    count, first = len(group), int(group[0])
    if group[-1] - first >= count:  # not side by side
        part = np.empty((count, out.shape[1]))
        _expect(
            chain, np.arange(count), later[group], passes[0].window, part, None if add is None else add[group]
        )
        out[group] = part
        return
    batch = count if len(passes) == 1 else max(_CACHED * len(later) // later.size, 1)
    for low in range(first, first + count, batch):
        high = min(low + batch, first + count)
        source = later[low:high].ravel()
        for i in range(1, len(passes)):
            target = scratch("even" if i % 2 else "odd", (high - low) * math.prod(extents(passes[i].window)))
            passes[i - 1](source, target, NOTHING)
            source = target
        passes[-1](source, out[low:high].ravel(), NOTHING if add is None else add[low:high].ravel())
