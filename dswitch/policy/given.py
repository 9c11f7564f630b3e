"""The user's own paths, checked against a solved problem and put in its stepping coordinates."""

import numpy as np

from dswitch.errors import InputError
from dswitch.inputs.table import Options
from dswitch.paths.given.path_set import PathSet
from dswitch.paths.sources import Given
from dswitch.policy.solution import Solution
from dswitch.process.dynamics import Dynamics
from dswitch.store.reading import fetch
from dswitch.store.schema import GIVEN_PATHS


def read_paths(source: object, solution: Solution, options: Options) -> Given:
    """The paths in an xarray, a pandas frame, a file or a store.

    They must have every state that has noise or jumps.
    """
    problem, dynamics = solution.problem, solution.dynamics
    names, driven = problem.state_names, _driven_by_regime(dynamics)
    has_noise = dynamics.has_volatility | dynamics.jumps.moved
    if (driven & has_noise).any():
        name = names[np.argmax(driven & has_noise)]
        raise InputError(
            f"paths: the regime drives {name}, which is random, so its path cannot be given. Use fresh paths."
        )
    needed = [name for name, noisy in zip(names, has_noise, strict=True) if noisy]
    paths = PathSet.open(source, dynamics, needed, options)
    for a in paths.axes:
        if driven[a]:
            raise InputError(
                f"{paths.place}: the regime drives {names[a]}, so the policy makes its path. Remove it."
            )
    observed = paths.on_dates(solution.timeline)
    return Given(paths.times, paths.axes, paths.read(slice(None)), paths.labels, observed)


def kept_paths(solution: Solution) -> Given:
    """The few held-out paths that a result keeps, if it was trained on the user's own."""
    y, dates = fetch(solution.result[GIVEN_PATHS].data, slice(None)), range(solution.dates + 1)
    times = np.array([solution.timeline.time(k) for k in dates])
    return Given(times, list(range(y.shape[1])), y, np.arange(y.shape[2]), {k: k for k in dates})


def _driven_by_regime(dynamics: Dynamics) -> np.ndarray:
    """Which states move differently in different regimes, directly or through another such state."""
    regimes = [motion.regime for motion in dynamics.motions]
    axes = range(len(dynamics.problem.states))
    driven = np.array([len({(r.drift[a], r.volatility[a]) for r in regimes}) > 1 for a in axes])
    depends = np.any([motion.depends for motion in dynamics.motions], axis=0)
    while (reached := (depends & driven).any(axis=1) & ~driven).any():
        driven |= reached
    return driven
