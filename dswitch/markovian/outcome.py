"""A solved lattice, described for the result."""

import numpy as np

from dswitch.markovian.layout import Layout
from dswitch.runtime.capacity import Capacity
from dswitch.store.schema import Json, Outcome


def resolved_method(layout: Layout, options: Json) -> Json:
    """The method's options, and then all that the lattice turned out to be."""
    scheme, dynamics = layout.scheme, layout.scheme.dynamics
    names = dynamics.problem.state_names
    ends = dynamics.to_user(
        [
            axis.anchor + axis.spacing * (axis.first + np.array([0, axis.size - 1]))
            for axis in scheme.lattice.axes
        ]
    )
    return {
        **options,
        "steps": scheme.steps * scheme.parts,
        **scheme.timeline.record(),
        "points": dict(zip(names, layout.shape, strict=True)),
        "extent": {name: pair.tolist() for name, pair in zip(names, ends, strict=True)},
        **(
            {"held": [[bool(end) for end in axis.held] for axis in scheme.lattice.axes]}
            if dynamics.jumps
            else {}
        ),
        "log": dynamics.log_names,
        "modes": layout.modes,
        **({"levels": scheme.control.level_count} if dynamics.problem.stock else {}),
        "chunks": layout.chunks,
        "save": len(layout.saved),
        **({"coarse": dict(zip(names, layout.ratios, strict=True))} if max(layout.ratios) > 1 else {}),
    }


def outcome(
    layout: Layout, capacity: Capacity, options: Json, value: np.ndarray, error: np.ndarray, warning: str = ""
) -> Outcome:
    scheme, dynamics = layout.scheme, layout.scheme.dynamics
    axes, coords = scheme.lattice.axes, {}
    nodes = dynamics.to_user([axis.nodes for axis in axes])
    for x, axis, state, origin in zip(nodes, axes, dynamics.problem.states, dynamics.origin, strict=True):
        is_initial = np.abs(axis.nodes - origin) < 1e-10 * axis.spacing
        coords[state.name] = np.where(is_initial, state.initial, x)  # exactly, so that `sel` finds it
    times = np.array([scheme.time(k) for k in layout.saved])
    fields = [*layout.fields(), *filter(None, [layout.every_date(capacity)])]
    return Outcome(value, error, times, fields, coords, resolved_method(layout, options), warning)
