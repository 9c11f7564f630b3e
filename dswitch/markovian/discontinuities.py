"""Costs that jump along the one axis that has noise, as where a switch is forbidden beyond a threshold.

The value then jumps between two lattice points, which would leave an error of first order in the
spacing. The continuation is smooth, so the switch is made again on finer samples around the jump.
"""

import numpy as np

from dswitch.markovian import kinks
from dswitch.markovian.lattice import Box, Lattice
from dswitch.process.dynamics import Dynamics, Points
from dswitch.switching import Costs, Modes, switch


def costs_jump(dynamics: Dynamics, lattice: Lattice, a: int) -> bool:
    """Found on the line through the initial state, since a cost may be a callable."""
    problem, y = dynamics.problem, list(dynamics.origin)
    suspects = {
        c for c in problem.costs.values() if (c.rough or c.opaque) and problem.state_names[a] in c.uses
    }
    axis = lattice.axes[a]
    y[a] = axis.anchor + axis.spacing * (axis.first + np.linspace(0, axis.size - 1, 1000))
    for t in dynamics.clock.probes() if suspects else ():
        for cost in suspects:
            steps = np.abs(np.diff(np.clip(Points(dynamics, y).scope(t)[cost] + 0 * y[a], -1e100, 1e100)))
            if (steps[1:-1] > 4 * (steps[:-2] + steps[2:]) + 1e-9 * steps.max()).any():
                return True
    return False


def across_jumps(
    value: np.ndarray,
    continuation: np.ndarray,
    dynamics: Dynamics,
    modes: Modes,
    lattice: Lattice,
    box: Box,
    a: int,
    t: float,
) -> np.ndarray:
    """The value (mode, *box), band-limited along axis a."""

    def switched(y: list[np.ndarray]) -> np.ndarray:
        centres = lattice.positions(np.array([part.mean(axis=1) for part in y]))
        index = np.rint(centres).astype(int) - np.array(box)[:, :1]
        step = np.eye(len(box), dtype=int)[a][:, None]
        below, at, above = (continuation[(slice(None), *(index + i * step))][..., None] for i in (-1, 0, 1))
        u = lattice.axes[a].position(y[a]) - np.rint(centres[a])[:, None]
        local = at + u * (above - below) / 2 + u**2 * (above - 2 * at + below) / 2
        return switch(modes, local, Costs.at(Points(dynamics, y), t))[0]

    return kinks.band_limited(value, switched, lattice, box, [a], every_step=True)
