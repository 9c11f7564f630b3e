"""The Markovian method from end to end, in either scheme."""

import math
from typing import Any

import numpy as np

from dswitch.markovian import refine
from dswitch.markovian.domain import explore
from dswitch.markovian.layout import Layout
from dswitch.markovian.levels import Levels, check_axes
from dswitch.markovian.paper import PaperScheme, ball_lattice
from dswitch.markovian.sweep import sweep
from dswitch.methods import Markovian
from dswitch.process.dynamics import Dynamics
from dswitch.process.timeline import Timeline
from dswitch.runtime.run import Needs, Room, Run
from dswitch.store.schema import Outcome

# A relative error that is reported even if the user fixed the lattice and asked for no tolerance.
_MEANINGLESS = 0.5


class LatticePlan:
    needs_disk = False

    def __init__(self, dynamics: Dynamics, method: Markovian, timeline: Timeline | None = None) -> None:
        self.dynamics, self.method = dynamics, method
        self._levels = None if dynamics.euler else Levels(dynamics, method, timeline)
        check_axes(dynamics)
        domain = self._levels.domain if self._levels else explore(dynamics, 4.0)
        self.sample = domain.sample
        if self._levels:
            self._first = self._levels.layout(refine.first_answer(self._levels))
            return
        decisions = dynamics.problem.decisions or 1
        steps = method.steps or decisions * math.ceil(100 / decisions)
        radius = method.radius or math.hypot(*np.maximum(-domain.low, domain.high)) or 1.0
        spacing = method.spacing or radius / {1: 2000, 2: 150, 3: 25}.get(len(dynamics.origin), 8)
        self._options = {"spacing": spacing, "radius": radius, "quantizer": method.quantizer or 100}
        self._paper = PaperScheme(
            dynamics, ball_lattice(dynamics, spacing, radius), steps, radius, self._options["quantizer"]
        )
        self._first = Layout(self._paper, method, self.sample)

    def check(self, room: Room) -> Needs:
        advice = "Raise method.spacing, or lower method.radius, method.quantizer or method.save."
        if error := refine.shortfall(self._first, room, *[advice] * self.dynamics.euler):
            raise error
        return self._first.needs(room.resources)

    def summary(self) -> dict[str, Any]:
        """The method as resolved, for the first lattice that can be the result."""
        return self._resolved(self._first)

    def solve(self, run: Run) -> Outcome:
        warning, layout = "", self._first
        if self._levels:
            value, error, layout, obstacle, remark = refine.refine(self._levels, run)
            method, relative = self.method, error.max() / (np.abs(value).max() or 1)
            if not error.max() <= self._levels.allowed(value) and (
                method.tolerance or not (method.steps or method.points) or relative > _MEANINGLESS
            ):
                reached = (
                    "could not be estimated" if math.isnan(relative) else f"is estimated at {relative:.1e}"
                )
                warning = (
                    f"The tolerance of {self._levels.tolerance:g} was not met: "
                    f"the relative error {reached}, and {obstacle}."
                )
            warning = f"{warning} {remark}".strip()
        else:
            self._paper.find_quantizers()
            value = sweep(layout, run, save=True)[0]
            error = np.full(len(value), np.nan)
        scheme = layout.scheme
        states = self.dynamics.to_user([axis.nodes for axis in scheme.lattice.axes])
        coords = {}
        for nodes, axis, state, origin in zip(
            states, scheme.lattice.axes, self.dynamics.problem.states, self.dynamics.origin, strict=True
        ):
            # Exactly, so that `sel` finds it.
            coords[state.name] = np.where(
                np.abs(axis.nodes - origin) < 1e-10 * axis.spacing, state.initial, nodes
            )
        times = np.array([scheme.time(k) for k in layout.saved])
        return Outcome(value, error, times, layout.fields(), coords, self._resolved(layout), warning)

    def _resolved(self, layout: Layout) -> dict[str, Any]:
        names, axes = self.dynamics.problem.state_names, layout.scheme.lattice.axes
        ends = self.dynamics.to_user(
            [axis.anchor + axis.spacing * (axis.first + np.array([0, axis.size - 1])) for axis in axes]
        )
        return {
            **self.method.options(),
            **({"tolerance": self._levels.tolerance} if self._levels else self._options),
            "steps": layout.scheme.steps * layout.scheme.parts,
            **layout.scheme.timeline.record(),
            "points": dict(zip(names, layout.shape, strict=True)),
            "extent": {name: pair.tolist() for name, pair in zip(names, ends, strict=True)},
            "log": self.dynamics.log_names,
            "modes": layout.modes,
            "chunks": layout.chunks,
            "save": len(layout.saved),
        }
