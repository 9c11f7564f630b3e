"""The expectation over one step, as the cheapest chain of passes that suits the dynamics.

With constant volatility, E v(m(y) + noise) is v smoothed by a fixed Gaussian and then read at m(y).
The covariance is split into lattice directions, so each smoothing is one-dimensional. An axis that
moves on its own, in any way, gets a band matrix. Whatever is left takes the general sparse pass.
"""

import math
from typing import NamedTuple

import numpy as np

from dswitch.markovian import weights
from dswitch.markovian.directions import Directions, decompose
from dswitch.markovian.lattice import Axis, Box, Lattice
from dswitch.markovian.passes import Across, Along, Band, Gather, Pass, Smooth
from dswitch.numerics.linear import affine
from dswitch.process import limits
from dswitch.process.diffusion import Motion, mean_growth


class _Moves(NamedTuple):
    """Where the points of one axis go (node, point), and with what shares."""

    axis: Axis
    destinations: np.ndarray
    shares: np.ndarray
    order: int | None = None

    def band(self, low: int, high: int) -> Band:
        """Only these rows, since a block may have to build them at every step."""
        # Without noise, kinks are never smoothed, and a quintic would ring at them.
        order = self.order or (weights.QUINTIC if len(self.shares) > 1 else weights.CUBIC)
        positions = self.axis.position(np.ascontiguousarray(self.destinations[:, low:high]))
        return weights.band(positions, self.shares, self.axis.geometry, order)

    def stay(self) -> bool:
        if len(self.shares) > 1 and self.axis.size > 1:
            return False
        firsts, counts, _ = self.band(0, self.axis.size)
        return bool((counts == 1).all() and (firsts == np.arange(self.axis.size)).all())


class Transition:
    """Builds the chains for one motion on one lattice. `factor` is the step's discount."""

    def __init__(self, motion: Motion, lattice: Lattice, h: float, factor: float) -> None:
        self.motion, self.lattice, self.h, self.factor = motion, lattice, h, factor
        d = len(lattice.axes)
        others = ~np.eye(d, dtype=bool)
        self._tied = ((motion.correlation != 0) & others).any(axis=1)
        walled = np.array([any(axis.held) for axis in lattice.axes]) & motion.noisy
        if not (motion.depends & others).any() and (motion.steady & ~walled)[self._tied].all():
            self.kind = "separate"
        else:
            self.kind = "gaussian" if motion.gaussian and not walled.any() else "general"
        if self._directions(0.0) is None:
            self.kind = "general"

    @property
    def entries(self) -> int:
        """About how many runs of weights each point keeps."""
        d, noises = len(self.lattice.axes), self.motion.noises
        return {"separate": 0, "gaussian": 4 ** (d - 1), "general": 8**noises * 5 ** (d - noises) // 5}[
            self.kind
        ]

    def smoothing(self, t: float) -> np.ndarray:
        """How many points the smoothings reach on each axis, one after another."""
        directions = self._directions(t) or []
        return sum(
            (Smooth.radius(self.lattice, e, variance) * np.abs(e) for e, variance in directions),
            np.zeros(len(self.lattice.axes)),
        )

    def chain(self, box: Box, t: float, still: tuple[int, ...] = (), window_only: bool = False) -> list[Pass]:
        """The passes that fill `box` for the step from t, in the order in which they run.

        Axes in `still` are kept from moving.
        """
        motion, lattice = self.motion, self.lattice
        directions = self._directions(t)
        if directions is not None and self.kind == "separate":
            return self._separate(box, t, still, directions)
        z, shares = weights.hermite(motion.noises if directions is None else 0)

        def destinations(y: np.ndarray) -> np.ndarray:
            moved = motion.step(
                t, self.h, y, z[..., None] if directions is None else np.zeros((len(y), 1, 1))
            )
            moved[list(still)] = y[list(still), None]
            return lattice.positions(moved)

        chain: list[Pass] = [Gather(lattice, box, destinations, shares, self.factor, window_only)]
        for direction, variance in directions or []:
            chain.insert(0, Smooth(lattice, chain[0].window, direction, variance))
        return chain

    def _separate(self, box: Box, t: float, still: tuple[int, ...], directions: Directions) -> list[Pass]:
        lattice, h, last = self.lattice, self.h, len(box) - 1
        # Under a drift that is not affine: flow for half a step, diffuse, and flow again (Strang).
        split = self._tied & ~self.motion.linear
        moves, chain = [], list[Pass]()
        for a, axis in enumerate(lattice.axes):
            part = self.motion.part([a])
            if a in still:
                moves.append(_Moves(axis, axis.nodes[None], np.ones(1)))
            elif split[a]:
                moves.append(_flow(part, axis, t, h / 2))
            elif self._tied[a]:
                own = sum(variance for e, variance in directions if e[a] and np.count_nonzero(e) == 1)
                z, shares = _normal_nodes(math.sqrt(own), axis)
                matrix, shift, _ = part.law(t, h)
                mean = affine(matrix, axis.nodes[None], shift)
                moves.append(_Moves(axis, mean + math.sqrt(own) * axis.spacing * z[:, None], shares))
            else:
                moves.append(_alone(part, axis, t, h))

        def precede(axis: int, moved: _Moves, factor: float = 1.0) -> None:
            target = chain[0].window if chain else box
            band = moved.band(*target[axis])
            chain.insert(0, Along(target, band, factor) if axis == last else Across(target, axis, band))

        precede(last, moves[last], self.factor)
        for a in range(last - 1, -1, -1):
            if not moves[a].stay():
                precede(a, moves[a])
        for direction, variance in directions:
            if np.count_nonzero(direction) > 1 or split[direction != 0].any():
                chain.insert(0, Smooth(lattice, chain[0].window, direction, variance))
        for a in np.flatnonzero(split).tolist():
            precede(a, _flow(self.motion.part([a]), lattice.axes[a], t + h / 2, h / 2))
        return chain

    def _directions(self, t: float) -> Directions | None:
        """The step's shared Gaussian noise, as variances along lattice directions, if it can be had."""
        if self.kind == "general":
            return None
        motion, h = self.motion, self.h
        if self.kind == "gaussian":
            covariance = motion.law(t, h).covariance
        elif not self._tied.any():
            return []
        else:
            tied = np.flatnonzero(self._tied).tolist()
            part = motion.part(tied)
            spread = np.array(part.coefficients(motion.space.clock.pieces(t, h), part.origin)[1], dtype=float)
            # A linear drift damps the noise while the step lasts; a split one does so in its flow.
            rates = [
                math.log(max(motion.part([a]).law(t, h).matrix[0, 0], 1e-300)) if motion.linear[a] else 0.0
                for a in tied
            ]
            covariance = np.zeros((len(motion.axes),) * 2)
            covariance[np.ix_(tied, tied)] = (
                h * part.correlation * np.outer(spread, spread) * mean_growth(np.add.outer(rates, rates))
            )
        used = np.flatnonzero((np.diag(covariance) > 0) & (np.array(self.lattice.shape) > 1))
        scaled = (covariance / np.outer(self.lattice.spacings, self.lattice.spacings))[np.ix_(used, used)]
        found = decompose(scaled) if len(used) else []
        if found is None:
            return None
        embed = np.eye(len(covariance), dtype=np.int64)[:, used]
        return [(embed @ direction, variance) for direction, variance in found]


def _normal_nodes(spread: float, axis: Axis, rough: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Even nodes for a normal whose deviation is `spread` cells, and their weights.

    A whole number of them fall in each cell. Otherwise they would beat against the lattice, and a value
    that stands out from its neighbours would count for too much or too little.
    """
    if spread == 0:
        return np.zeros(1), np.ones(1)
    least = 3 if rough else 1.25  # nodes in one deviation
    density = spread * math.ceil(least / spread) if spread > 1e-3 else least
    radius = math.ceil(
        density * (0.6 + weights.reach(spread, axis.size, axis.tails) + 2 * spread * axis.spacing * axis.log)
    )  # values may grow like x²
    return np.arange(-radius, radius + 1) / density, weights.bell(density**2, radius)


def _alone(part: Motion, axis: Axis, t: float, h: float) -> _Moves:
    y = axis.nodes[None]
    if part.gaussian:
        spread = math.sqrt(part.law(t, h).covariance[0, 0])
    else:
        spread = math.sqrt(h) * np.abs(part.coefficients(part.space.clock.pieces(t, h), y)[1][0]).max()
    z, shares = _normal_nodes(min(spread / axis.spacing, axis.size), axis, rough=any(axis.held))
    z = z[None, :, None] if part.noises else np.zeros((0, 1, 1))
    return _Moves(axis, part.step(t, h, y, z)[0], shares)


def _flow(part: Motion, axis: Axis, t: float, h: float) -> _Moves:
    pieces, y = part.space.clock.pieces(t, h), axis.nodes
    middle = y + h / 2 * part.coefficients(pieces, [y])[0][0]
    moved = y + h * part.coefficients(pieces, part.inside([middle]))[0][0]
    return _Moves(
        axis, limits.hold(moved, axis.low, axis.high, bounces=False)[None], np.ones(1), weights.QUINTIC
    )
