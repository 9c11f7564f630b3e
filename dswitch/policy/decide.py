"""What to do, and what it is worth, at any date, state and regime."""

import math
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dswitch.errors import InputError, SolverWarning
from dswitch.inputs import keys
from dswitch.paths.frames import Frames
from dswitch.paths.rule import Decision, Rule
from dswitch.paths.walker import stream
from dswitch.policy.solution import Result, Solution
from dswitch.problem.model import Problem
from dswitch.process.dynamics import Points


def decide(
    result: Result,
    time: Any,
    state: Mapping[str, Any],
    *,
    held_for: float = math.inf,
    switches_made: int = 0,
    problem: Problem | None = None,
) -> xr.Dataset:
    """The regime to be in, from each current regime, on or off the grid.

    Between two of the problem's `decisions` the answer is to stay, with a warning, and the value is
    interpolated in time. With free switching, the nearest computed date answers.

    Args:
        result: From `solve`, or its store.
        time: A number, or a date if the problem has a `start`.
        state: Every state's value. DataArrays broadcast by dimension; other arrays share one, `point`.
        held_for: The time since the last switch, for `min_stay`.
        switches_made: The number so far, for `max_switches`.
        problem: The problem, if it has callables and was solved in another process.

    Returns:
        By current `regime`: the `action` (a regime's name), its index `policy`, and the `value`.
    """
    solution = Solution(result, problem)
    problem, t = solution.problem, solution.time(time)
    arrays = _broadcast(solution, state)
    y = solution.dynamics.from_user([array.values.ravel() for array in arrays])
    position = float(solution.timeline.position(t))
    k, between = round(position), bool(problem.decisions) and abs(position - round(position)) > 1e-3
    k = math.floor(position) if between else k
    rule = solution.rule([k, k + between])
    points = Points(solution.dynamics, y, rule.kinks)
    now = decision(solution, rule, k, points)
    mode = _modes(solution, rule, held_for, switches_made, (k + 1 - position) * between)
    if between:
        following = solution.time_coords([k + 1])
        date = f" ({str(following['date'][1][0])[:16]})" if "date" in following else ""
        warnings.warn(
            f"time: {t:.6g} is not a decision date, so no switch can be made. "
            f"The next is {following['time'][1][0]:.6g}{date}.",
            SolverWarning,
            stacklevel=2,
        )
        value = (k + 1 - position) * now.continuation[mode] + (position - k) * rule.at(k + 1, points).value[
            mode
        ]
        policy = np.broadcast_to(rule.modes.regime[mode, None], value.shape)
    else:
        value, policy = now.value[mode], now.policy[mode]
    if (
        k < solution.dates
        and (strays := rule.strays(max(k, not solution.on_lattice), rule.in_space(points))).any()
    ):
        place = ", ".join(f"{a.name} = {a.values.ravel()[strays][0]:.6g}" for a in arrays)
        warnings.warn(
            f"state: {place} is beyond where the problem was solved, so the answer is extrapolated.",
            SolverWarning,
            stacklevel=2,
        )
    dims, shape = ("regime", *arrays[0].dims), (len(mode), *arrays[0].shape)
    variables = {
        "action": np.array(problem.regime_names)[policy],
        "policy": policy.astype(np.int16),
        "value": value,
    }
    coords = {**arrays[0].coords, "regime": problem.regime_names, "time": t}
    return xr.Dataset({name: (dims, data.reshape(shape)) for name, data in variables.items()}, coords)


def decision(solution: Solution, rule: Rule, k: int, points: Points) -> Decision:
    """As `rule.at`. A tree has one node at date 0, so for other states it looks a date ahead."""
    if k or solution.on_lattice or not rule.strays(0, rule.in_space(points)).any():
        return rule.at(k, points)
    walker, y, found = rule.walker, np.asarray(points.y), []
    z, weights = Frames(stream(0, "ahead"), rule.dynamics.noises, walker.parts, 1, 4096).draw()
    for first in range(0, y.shape[1], 16):
        part = y[:, first : first + 16]
        after, earned = walker.advance(
            0, Points(rule.dynamics, part), np.repeat(z, part.shape[1], axis=3), kinks=rule.kinks
        )
        later = rule.at(1, after).value.reshape(len(rule.modes), *earned.shape[1:])
        found.append(((earned[rule.modes.regime] + walker.discount_over(0) * later) * weights).sum(axis=1))
    return rule.at(0, points, np.hstack(found))


def _broadcast(solution: Solution, state: Mapping[str, Any]) -> list[xr.DataArray]:
    values, arrays = solution.states(state, "state"), []
    for name, x in zip(solution.problem.state_names, values, strict=True):
        if name not in state:
            raise InputError(f"state.{name} is missing. Give a value for every state.")
        if isinstance(state[name], xr.DataArray):
            arrays.append(state[name].copy(data=x).rename(name))
        elif x.ndim <= 1:
            arrays.append(xr.DataArray(x, dims=["point"] * x.ndim, name=name))
        else:
            raise InputError(f"state.{name} has {x.ndim} dimensions. Give a DataArray, which names them.")
    try:
        return list(xr.broadcast(*xr.align(*arrays, join="exact")))
    except ValueError:
        raise InputError(
            "state: the arrays differ in length or in labels along a dimension. Make them agree."
        ) from None


def _modes(solution: Solution, rule: Rule, held_for: float, switches_made: int, wait: float) -> np.ndarray:
    """The mode of each regime, `wait` dates from now."""
    modes, cap = rule.modes, solution.problem.max_switches
    if not (isinstance(held_for, numbers.Real) and held_for >= 0):
        raise InputError(f"held_for: expected a time of at least 0, and found {held_for!r}.")
    made = keys.whole(switches_made, "switches_made", 0)
    if cap is not None and made > cap:
        raise InputError(f"switches_made is {made}, which is over max_switches ({cap}).")
    found, interval = [], solution.problem.horizon / solution.dates
    for i, regime in enumerate(solution.problem.regimes):
        left = 0 if held_for == math.inf else max((regime.min_stay - held_for) / interval - wait, 0)
        fitting = (modes.regime == i) & (modes.used == min(made, modes.used.max()))
        locked = np.ceil(min(left - 1e-6, modes.locked[fitting].max()))
        found.append(np.flatnonzero(fitting & (modes.locked == locked))[0])
    return np.array(found)
