"""Section 4.1 of the paper: a lattice in a ball, an optimal quantizer, and nearest-point projection."""

import math
from functools import cached_property
from pathlib import Path

import numpy as np

from dswitch.errors import InputError
from dswitch.markovian.domain import explore
from dswitch.markovian.lattice import Axis, Box, Lattice
from dswitch.markovian.layout import Layout
from dswitch.markovian.outcome import outcome, resolved_method
from dswitch.markovian.passes import Factor, Gather, Pass
from dswitch.markovian.resolutions import check_axes
from dswitch.markovian.scheme import Scheme, StepOperator
from dswitch.markovian.solving import initial_values
from dswitch.markovian.transition import Kind
from dswitch.methods import Markovian
from dswitch.process.diffusion import Motion
from dswitch.process.dynamics import Dynamics
from dswitch.process.noise import Noise
from dswitch.process.timeline import Timeline
from dswitch.quantization.gaussian import Quantizer, optimal, read_grid
from dswitch.quantization.nearest import Nearest
from dswitch.runtime.capacity import Capacity, Footprint
from dswitch.runtime.run import Run
from dswitch.store.schema import Json, Outcome

_ADVICE = "Raise method.spacing, or lower method.radius, method.quantizer or method.save."
# By default: how far the ball reaches, the steps, the quantizer's points, and the points in one radius.
_DEVIATIONS, _STEPS, _QUANTIZER = 4.0, 100, 100
_POINTS_BY_AXES, _POINTS_ON_MORE_AXES = {1: 2000, 2: 150, 3: 25}, 8


class PaperLatticePlan:
    needs_disk = False

    def __init__(self, dynamics: Dynamics, method: Markovian) -> None:
        self.dynamics, self.method = dynamics, method
        check_axes(dynamics)
        domain, decisions = explore(dynamics, _DEVIATIONS), dynamics.problem.decisions or 1
        self.sample = domain.sample
        steps = method.steps or decisions * math.ceil(_STEPS / decisions)
        radius = method.radius or math.hypot(*np.maximum(-domain.low, domain.high)) or 1.0
        spacing = method.spacing or radius / _POINTS_BY_AXES.get(len(dynamics.origin), _POINTS_ON_MORE_AXES)
        given = method.quantizer or _QUANTIZER
        quantizer = given if isinstance(given, int) else str(given)
        self._options = method.options() | {"spacing": spacing, "radius": radius, "quantizer": quantizer}
        self._scheme = PaperScheme(
            dynamics, ball_lattice(dynamics, spacing, radius), steps, radius, quantizer
        )
        self._layout = Layout(self._scheme, method, self.sample)

    def check(self, capacity: Capacity) -> Footprint:
        return self._layout.check(capacity, _ADVICE)

    def forecast(self, capacity: Capacity) -> None:
        return None

    def summary(self) -> Json:
        return resolved_method(self._layout, self._options)

    def solve(self, run: Run) -> Outcome:
        self._scheme.find_quantizers()
        value = initial_values(self._layout, run, save=True).best
        return outcome(self._layout, run.capacity, self._options, value, error=np.full(len(value), np.nan))


def ball_lattice(dynamics: Dynamics, spacing: float, radius: float) -> Lattice:
    """The multiples of `spacing` in the box around the ball, within the states' limits."""
    distance = math.hypot(*dynamics.origin)
    if distance > radius:
        raise InputError(
            f"method.radius is {radius:g}, but the initial state is {distance:.4g} from 0. Raise it."
        )
    axes = []
    for state, log, low, high in zip(
        dynamics.problem.states, dynamics.log, dynamics.low, dynamics.high, strict=True
    ):
        first, last = (
            math.ceil(max(low, -radius) / spacing - 1e-9),
            math.floor(min(high, radius) / spacing + 1e-9),
        )
        if last < first:
            raise InputError(
                f"method.spacing is {spacing:g}, "
                f"which puts no point between the limits of {state.name}. Lower it."
            )
        axes.append(Axis(0.0, spacing, first, last - first + 1, log, low, high))
    return Lattice(tuple(axes))


class PaperScheme(Scheme):
    def __init__(
        self, dynamics: Dynamics, lattice: Lattice, steps: int, radius: float, quantizer: int | str
    ) -> None:
        """`quantizer` is a number of points, or the path of a grid file."""
        self.radius, self.quantizers = radius, dict[int, Quantizer]()  # by the number of normals
        if isinstance(quantizer, str):
            nodes, shares = read_grid(Path(quantizer), dynamics.n_normals)
            # A regime with fewer noises takes the grid's first coordinates.
            self.quantizers = {
                m.n_normals: Quantizer(nodes[:, : m.n_normals], shares) for m in dynamics.motions
            }
        self.nodes = len(shares) if isinstance(quantizer, str) else quantizer
        super().__init__(dynamics, lattice, Timeline.even(dynamics.problem.horizon, steps))

    def find_quantizers(self) -> None:
        """Once, on the client, since workers may have no cache."""
        self.quantizers = self.quantizers or {
            m.n_normals: optimal(self.nodes, m.n_normals) for m in self.dynamics.motions
        }

    def operators(self, h: float) -> list[StepOperator]:
        return [_Projection(self, motion) for motion in self.dynamics.motions]

    def start(self) -> np.ndarray:
        return self.project(self.dynamics.origin[:, None])

    def initial_state(self) -> np.ndarray:
        nearest = self.start()[:, 0].astype(int)
        return np.array([axis.nodes[[i]] for axis, i in zip(self.lattice.axes, nearest, strict=True)])

    def outside(self, box: Box) -> np.ndarray:
        return self._beyond(self.lattice.mesh(box))

    def project(self, y: np.ndarray) -> np.ndarray:
        """The position of the nearest lattice point in the ball."""
        exact = self.lattice.positions(y).reshape(len(y), -1)
        nearest = np.clip(np.rint(exact), 0, np.array(self.lattice.shape)[:, None] - 1)
        lost = self._beyond(
            [axis.nodes[i.astype(int)] for axis, i in zip(self.lattice.axes, nearest, strict=True)]
        )
        if lost.any():
            shell, search = self._shell
            nearest[:, lost] = shell[search(exact[:, lost])].T
        return nearest.reshape(y.shape)

    def _beyond(self, y: list[np.ndarray], margin: float = 0.0) -> np.ndarray:
        return np.asarray(
            sum(part**2 for part in y) > max(self.radius - margin, 0) ** 2 * (1 + 1e-12) - 1e-300
        )

    @cached_property
    def _shell(self) -> tuple[np.ndarray, Nearest]:
        """The outermost points of the ball: the only ones that can be nearest to a point outside it."""
        found, whole = [], self.lattice.whole
        for i in range(self.lattice.shape[0]):
            mesh = self.lattice.mesh(((i, i + 1), *whole[1:]))
            rim = self._beyond(mesh, self.lattice.axes[0].spacing * 1.01) & ~self._beyond(mesh)
            found.append(np.argwhere(rim) + i * np.eye(len(whole))[0])
        shell = np.concatenate(found)
        return shell, Nearest(shell, "tree")


class _Projection:
    """`scheme.StepOperator` for the paper: a quantized Euler step, then the nearest lattice point."""

    kind = Kind.GENERAL

    def __init__(self, scheme: PaperScheme, motion: Motion) -> None:
        self.scheme, self.motion = scheme, motion
        self.entries = min(scheme.nodes, scheme.lattice.size // 8 + 1) if motion.n_normals else 1

    def smoothing(self, t: float) -> np.ndarray:
        return np.zeros(len(self.scheme.lattice.axes))

    def is_separable(self, t: float) -> bool:
        return False

    def factors(self, t: float) -> list[Factor]:
        raise NotImplementedError

    def chain(self, box: Box, t: float, held: tuple[int, ...] = (), window_only: bool = False) -> list[Pass]:
        scheme = self.scheme
        nodes, shares = scheme.quantizers[self.motion.n_normals]

        def destinations(y: np.ndarray) -> np.ndarray:
            return scheme.project(self.motion.step(t, scheme.h, y, Noise.at_nodes(nodes.T)))

        discount = math.exp(-scheme.dynamics.problem.discount * scheme.h)
        return [Gather(scheme.lattice, box, destinations, shares, discount, window_only)]
