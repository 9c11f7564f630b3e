"""The expectation over one step, as the cheapest chain of passes that suits the dynamics.

With constant volatility, E v(m(y) + noise) is v smoothed by a fixed Gaussian and then read at m(y).
The covariance is split into lattice directions, so each smoothing is one-dimensional. An axis that
moves on its own, in any way, gets a band matrix. Whatever is left takes the general sparse pass.
"""

import math
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from dswitch.markovian import weights
from dswitch.markovian.directions import Directions, decompose
from dswitch.markovian.lattice import Axis, Box, Lattice, Span
from dswitch.markovian.passes import Band, Factor, Gather, InnerAxisBand, LastAxisBand, Pass, Smooth
from dswitch.numerics.linear import affine
from dswitch.process import limits
from dswitch.process.diffusion import Motion
from dswitch.process.gaussian import mean_growth
from dswitch.process.noise import Noise, NoiseLaw

# Nodes of a normal in each of its deviations: usually, and where a limit puts a kink in the step.
_NODES, _NODES_AT_A_LIMIT = 1.25, 3
_TAIL_MARGIN = 0.6  # deviations beyond `weights.reach`


class Kind(Enum):
    SEPARATE = auto()  # each axis moves on its own, though their noises may be correlated: band matrices
    GAUSSIAN = auto()  # the drift couples the axes: smoothings, then one interpolation for each point
    GENERAL = auto()  # each point keeps weights for all the nodes of a quadrature rule


class Moves(Protocol):
    """One axis's own step."""

    @property
    def axis(self) -> Axis: ...

    def band(self, low: int, high: int) -> Band:
        """These rows of its matrix."""

    def is_identity(self) -> bool: ...


class _Moves(NamedTuple):
    """Where the points of one axis go (node, point), and with what shares."""

    axis: Axis
    destinations: np.ndarray
    shares: np.ndarray
    order: int | None = None

    def band(self, low: int, high: int) -> Band:
        """Only these rows, since a block may have to build them at every step."""
        # Without noise, kinks are never smoothed, and a quintic would ring at them.
        order = self.order or (self.axis.order if len(self.shares) > 1 else weights.CUBIC)
        positions = self.axis.position(np.ascontiguousarray(self.destinations[:, low:high]))
        return weights.band(positions, self.shares, self.axis.geometry, order)

    def is_identity(self) -> bool:
        if len(self.shares) > 1 and self.axis.size > 1:
            return False
        firsts, counts, _ = self.band(0, self.axis.size)
        return bool((counts == 1).all() and (firsts == np.arange(self.axis.size)).all())


class _BandFactor:
    """`passes.Factor` for the moves of one axis. On the last axis they are multiplied by `scale`."""

    def __init__(self, axis: int, moves: Moves, scale: float = 1.0) -> None:
        self._axis, self._moves, self._scale = axis, moves, scale

    def reads(self, axis: int, span: Span) -> Span:
        if axis != self._axis:
            return span
        firsts, ends = self._columns
        return int(firsts[slice(*span)].min()), int(ends[slice(*span)].max())

    @property
    def width(self) -> float:
        firsts, ends = self._columns
        return float((ends - firsts).mean())

    def on(self, box: Box) -> Pass:
        band = self._moves.band(*box[self._axis])
        if self._axis == len(box) - 1:
            return LastAxisBand(box, band, self._scale)
        return InnerAxisBand(box, self._axis, band)

    @cached_property
    def _columns(self) -> tuple[np.ndarray, np.ndarray]:
        firsts, counts, _ = self._moves.band(0, self._moves.axis.size)
        return firsts, firsts + counts


class _SmoothFactor(NamedTuple):
    """`passes.Factor` for a Gaussian smoothing along a lattice direction."""

    lattice: Lattice
    direction: np.ndarray
    variance: float

    def reads(self, axis: int, span: Span) -> Span:
        reach = Smooth.radius(self.lattice, self.direction, self.variance) * abs(int(self.direction[axis]))
        return max(span[0] - reach, 0), min(span[1] + reach, self.lattice.shape[axis])

    @property
    def width(self) -> float:
        return 2.0 * Smooth.radius(self.lattice, self.direction, self.variance) + 1

    def on(self, box: Box) -> Pass:
        return Smooth(self.lattice, box, self.direction, self.variance)


def _chained(factors: list[Factor], box: Box) -> list[Pass]:
    """The chain is built from its end, since each pass must fill the window that the next one reads."""
    chain: list[Pass] = []
    for factor in reversed(factors):
        chain.insert(0, factor.on(chain[0].window if chain else box))
    return chain


class Transition:
    """Builds the chains for one motion on one lattice. `discount` is the step's."""

    def __init__(self, motion: Motion, lattice: Lattice, h: float, discount: float) -> None:
        self.motion, self.lattice, self.h, self.discount = motion, lattice, h, discount
        d = len(lattice.axes)
        others = ~np.eye(d, dtype=bool)
        self._correlated = ((motion.correlation != 0) & others).any(axis=1)
        reflected = np.array([any(axis.held) for axis in lattice.axes]) & motion.has_volatility
        if (
            not (motion.depends & others).any()
            and (motion.constant_volatility & ~reflected)[self._correlated].all()
        ):
            self.kind = Kind.SEPARATE
        else:
            self.kind = Kind.GAUSSIAN if motion.gaussian and not reflected.any() else Kind.GENERAL
        if self._directions(0.0) is None:
            self.kind = Kind.GENERAL

    @property
    def entries(self) -> int:
        """About how many runs of weights each point keeps."""
        d, n_normals = len(self.lattice.axes), self.motion.n_normals
        if self.kind is Kind.SEPARATE:
            return 0
        if self.kind is Kind.GAUSSIAN:  # one run along the last axis, for each line of a cubic's stencil
            return int(weights.CUBIC ** (d - 1))
        # The nodes' stencils overlap: about 8 points on an axis with noise, 5 on another, and 5 in a run.
        return int(8**n_normals * 5 ** (d - n_normals) // 5)

    def smoothing(self, t: float) -> np.ndarray:
        """How many points the smoothings reach on each axis, one after another."""
        directions = self._directions(t) or []
        return sum(
            (Smooth.radius(self.lattice, e, variance) * np.abs(e) for e, variance in directions),
            np.zeros(len(self.lattice.axes)),
        )

    def chain(self, box: Box, t: float, held: tuple[int, ...] = (), window_only: bool = False) -> list[Pass]:
        """The passes that fill `box` for the step from t, in the order in which they run.

        Axes in `held` are kept from moving.
        """
        motion, lattice = self.motion, self.lattice
        directions = self._directions(t)
        if directions is not None and self.kind is Kind.SEPARATE:
            return _chained(self._separate(t, held, directions), box)
        # Where smoothings stand for the noise, the rule is a single node at 0.
        nodes, shares = weights.hermite(motion.n_normals if directions is None else 0)
        noise = Noise.at_nodes(nodes) if directions is None else NoiseLaw(motion.n_normals).none()

        def destinations(y: np.ndarray) -> np.ndarray:
            moved = motion.step(t, self.h, y, noise)
            moved[list(held)] = y[list(held), None]
            return lattice.positions(moved)

        chain: list[Pass] = [Gather(lattice, box, destinations, shares, self.discount, window_only)]
        for direction, variance in directions or []:
            chain.insert(0, Smooth(lattice, chain[0].window, direction, variance))
        return chain

    def is_separable(self, t: float) -> bool:
        return self.kind is Kind.SEPARATE and self._directions(t) is not None

    def factors(self, t: float) -> list[Factor]:
        """A separable step from t, as maps along one direction each, in the order in which they run."""
        return self._separate(t, (), self._directions(t) or [])

    def _separate(self, t: float, held: tuple[int, ...], directions: Directions) -> list[Factor]:
        lattice, h, last = self.lattice, self.h, len(self.lattice.axes) - 1
        # Under a drift that is not affine: flow for half a step, diffuse, and flow again (Strang).
        split = self._correlated & ~self.motion.linear
        moves = list[Moves]()
        for a, axis in enumerate(lattice.axes):
            part = self.motion.part([a])
            if a in held:
                moves.append(_Moves(axis, axis.nodes[None], np.ones(1)))
            elif split[a]:
                moves.append(_flow(part, axis, t, h / 2))
            elif self._correlated[a]:
                own = sum(variance for e, variance in directions if e[a] and np.count_nonzero(e) == 1)
                z, shares = _normal_nodes(math.sqrt(own), axis)
                matrix, shift, _ = part.law(t, h)
                mean = affine(matrix, axis.nodes[None], shift)
                moves.append(_Moves(axis, mean + math.sqrt(own) * axis.spacing * z[:, None], shares))
            else:
                moves.append(self._moves_alone(a, t))
        flows = [
            _BandFactor(a, _flow(self.motion.part([a]), lattice.axes[a], t + h / 2, h / 2))
            for a in np.flatnonzero(split).tolist()
        ]
        smoothings = [
            _SmoothFactor(lattice, direction, variance)
            for direction, variance in directions
            if np.count_nonzero(direction) > 1 or split[direction != 0].any()
        ]
        bands = [_BandFactor(a, moves[a]) for a in range(last) if not moves[a].is_identity()]
        return [*flows[::-1], *smoothings[::-1], *bands, _BandFactor(last, moves[last], self.discount)]

    def _moves_alone(self, a: int, t: float) -> Moves:
        return moves_alone(self.motion.part([a]), self.lattice.axes[a], t, self.h)

    def _directions(self, t: float) -> Directions | None:
        """The step's shared Gaussian noise, as variances along lattice directions, if it can be had."""
        if self.kind is Kind.GENERAL:
            return None
        motion, h = self.motion, self.h
        if self.kind is Kind.GAUSSIAN:
            covariance = motion.law(t, h).covariance
        elif not self._correlated.any():
            return []
        else:
            correlated = np.flatnonzero(self._correlated).tolist()
            part = motion.part(correlated)
            spread = np.array(part.coefficients(motion.space.clock.pieces(t, h), part.origin)[1], dtype=float)
            # A linear drift damps the noise while the step lasts; a split one does so in its flow.
            rates = [
                math.log(max(motion.part([a]).law(t, h).matrix[0, 0], 1e-300)) if motion.linear[a] else 0.0
                for a in correlated
            ]
            covariance = np.zeros((len(motion.axes),) * 2)
            covariance[np.ix_(correlated, correlated)] = (
                h * part.correlation * np.outer(spread, spread) * mean_growth(np.add.outer(rates, rates))
            )
        used = np.flatnonzero((np.diag(covariance) > 0) & (np.array(self.lattice.shape) > 1))
        scaled = (covariance / np.outer(self.lattice.spacings, self.lattice.spacings))[np.ix_(used, used)]
        found = decompose(scaled) if len(used) else []
        if found is None:
            return None
        embed = np.eye(len(covariance), dtype=np.int64)[:, used]
        return [(embed @ direction, variance) for direction, variance in found]


def _normal_nodes(spread: float, axis: Axis, limited: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Even nodes for a normal whose deviation is `spread` cells, and their weights.

    A whole number of them fall in each cell. Otherwise they would beat against the lattice, and a value
    that stands out from its neighbours would count for too much or too little.
    """
    if spread == 0:
        return np.zeros(1), np.ones(1)
    least = _NODES_AT_A_LIMIT if limited else _NODES
    density = spread * math.ceil(least / spread) if spread > 1e-3 else least
    growth = 2 * spread * axis.spacing if axis.log else 0.0  # values may grow like x², which shifts the mass
    radius = math.ceil(density * (_TAIL_MARGIN + weights.reach(spread, axis.size, axis.tails) + growth))
    return np.arange(-radius, radius + 1) / density, weights.bell(density**2, radius)


def moves_alone(part: Motion, axis: Axis, t: float, h: float) -> _Moves:
    """The step of an axis that is neither coupled to the others nor correlated with them."""
    y = axis.nodes[None]
    if part.gaussian:
        spread = math.sqrt(part.law(t, h).covariance[0, 0])
    else:
        spread = math.sqrt(h) * np.abs(part.coefficients(part.space.clock.pieces(t, h), y)[1][0]).max()
    z, shares = _normal_nodes(min(spread / axis.spacing, axis.size), axis, limited=any(axis.held))
    noise = Noise.at_nodes(z[None]) if part.n_normals else NoiseLaw(0).none()
    return _Moves(axis, part.step(t, h, y, noise)[0], shares)


def _flow(part: Motion, axis: Axis, t: float, h: float) -> _Moves:
    """The drift alone, by the midpoint rule."""
    pieces, y = part.space.clock.pieces(t, h), axis.nodes
    middle = y + h / 2 * part.coefficients(pieces, [y])[0][0]
    moved = y + h * part.coefficients(pieces, part.inside([middle]))[0][0]
    return _Moves(
        axis, limits.hold(moved, axis.low, axis.high, reflects=False)[None], np.ones(1), weights.QUINTIC
    )
