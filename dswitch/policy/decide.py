"""What to do, and what it is worth, at any date, state and regime."""

import math
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dswitch.control.choice import Decision
from dswitch.control.stock import StockControl, Trade
from dswitch.errors import InputError, SolverWarning
from dswitch.inputs import keys
from dswitch.numerics.sampling import stream
from dswitch.paths.look_ahead import look_ahead
from dswitch.paths.rule import Rule
from dswitch.policy.solution import Result, Solution
from dswitch.problem.model import Problem
from dswitch.process.points import Points

_ON_A_DATE = 1e-3  # of the interval between dates
_AHEAD_SAMPLES, _AHEAD_POINTS = 4096, 16  # for each point that looks a date ahead, and points at a time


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
        state: Every state's value, and any stock's level. DataArrays broadcast by dimension; other arrays
            share one, `point`.
        held_for: The time since the last switch, for `min_stay`.
        switches_made: The number so far, for `max_switches`.
        problem: The problem, if it has callables and was solved in another process.

    Returns:
        By current `regime`: the `action` (a regime's name), its index `policy`, and the `value`. With a
        stock, also the `move`; where its limits cannot be met, these are "", -1 and NaN.
    """
    solution = Solution(result, problem)
    problem, t = solution.problem, solution.time(time)
    arrays = _broadcast(solution, state)
    y = solution.dynamics.from_user([array.values.ravel() for array in arrays[: len(problem.states)]])
    position = float(solution.timeline.position(t))
    between = bool(problem.decisions) and abs(position - round(position)) > _ON_A_DATE
    k = math.floor(position) if between else round(position)
    rule = solution.rule([k, k + 1] if between else [k])
    points = rule.points(y)
    now = decision(rule, k, points)
    mode = _modes(solution, rule, held_for, switches_made, wait=k + 1 - position if between else 0.0)
    if between:
        following = solution.time_coords([k + 1])
        date = f" ({str(following['date'][1][0])[:16]})" if "date" in following else ""
        warnings.warn(
            f"time: {t:.6g} is not a decision date, so no switch can be made. "
            f"The next is {following['time'][1][0]:.6g}{date}.",
            SolverWarning,
            stacklevel=2,
        )
        later = rule.at(k + 1, points)
        value = (k + 1 - position) * now.continuation[mode] + (position - k) * later.value[mode]
        policy = np.broadcast_to(rule.control.regime_modes.regime[mode, None], value.shape)
    else:
        value, policy = now.value[mode], now.policy[mode]
    extra = {}
    if isinstance(rule.control, StockControl):
        held = np.repeat(mode[:, None], y.shape[1], axis=1)
        level, share = arrays[-1].values.ravel(), position - k
        if between:
            value, extra["move"] = _stock_between(rule.control, held, level, now, later, share), 0.0 * held
        else:
            action = rule.control.try_to_act(rule.control.holding(k, held, level), now)
            value, policy, extra["move"] = np.asarray(action.value), action.regime, np.asarray(action.move)
        if (stuck := ~np.isfinite(value)).any():
            value, policy = np.where(stuck, np.nan, value), np.where(stuck, -1, policy)
            extra["move"] = np.where(stuck, np.nan, extra["move"])
            _warn_of_limits(rule.control, k + between, float(level[stuck.any(axis=0)][0]))
    if k < solution.dates:
        _warn_if_out_of_range(rule, max(k, rule.first_date_with_grid), points, arrays)
    dims, shape = ("regime", *arrays[0].dims), (len(mode), *arrays[0].shape)
    variables = {
        "action": np.array([*problem.regime_names, ""])[policy],
        "policy": policy.astype(np.int16),
        "value": value,
        **extra,
    }
    coords = {**arrays[0].coords, "regime": problem.regime_names, "time": t}
    return xr.Dataset({name: (dims, data.reshape(shape)) for name, data in variables.items()}, coords)


def decision(rule: Rule, k: int, points: Points) -> Decision:
    """As `rule.at`. Where the rule knows the initial state alone, other states look a date ahead."""
    if k >= rule.first_date_with_grid or not rule.out_of_range(k, rule.in_space(points)).any():
        return rule.at(k, points)
    walker, y, found = rule.walker, np.asarray(points.y), []
    noise, weights = walker.noise.quadrature(stream(0, "ahead"), 1, _AHEAD_SAMPLES).draw()
    for first in range(0, y.shape[1], _AHEAD_POINTS):
        part = Points(rule.dynamics, y[:, first : first + _AHEAD_POINTS])
        same = np.zeros(part.shape[0], int)  # every point takes the one path's samples
        arrival = walker.advance(
            k, part, noise.on_paths(same), record_kink_arguments=rule.reads_kink_arguments
        )
        later = rule.at(k + 1, arrival.points)
        found.append(look_ahead(rule.modes, arrival, later, walker.discount_over(k), weights[:, same]))
    return rule.at(k, points, np.hstack(found))


def _stock_between(
    control: StockControl, mode: np.ndarray, level: np.ndarray, now: Decision, later: Decision, share: float
) -> np.ndarray:
    """The value between two dates, of a level with which the later one will be reached."""
    assert isinstance(later.trade, Trade)
    holding = control.holding(later.trade.k, mode, level)
    return (1 - share) * holding.pick(now.continuation) + share * np.asarray(
        control.try_to_act(holding, later).value
    )


def _warn_of_limits(control: StockControl, k: int, level: float) -> None:
    low, high = control.limits.low[k], control.limits.high[k]
    why = (
        "in some regimes"
        if low <= level <= high
        else f"since at that date it must be from {low:.6g} to {high:.6g}"
    )
    warnings.warn(
        f"state.{control.stock.name}: from {level:.6g}, the limits cannot be met, {why}. "
        f"The answer is NaN there.",
        SolverWarning,
        stacklevel=3,
    )


def _warn_if_out_of_range(rule: Rule, k: int, points: Points, states: list[xr.DataArray]) -> None:
    is_out = rule.out_of_range(k, rule.in_space(points))
    if is_out.any():
        where = ", ".join(f"{state.name} = {state.values.ravel()[is_out][0]:.6g}" for state in states)
        warnings.warn(
            f"state: {where} is beyond where the problem was solved, so the answer is extrapolated.",
            SolverWarning,
            stacklevel=3,
        )


def _broadcast(solution: Solution, state: Mapping[str, Any]) -> list[xr.DataArray]:
    values, arrays = solution.states_and_level(state, "state"), []
    for name, x in values.items():
        if name not in state:
            raise InputError(f"state.{name} is missing. Give a value for each of {', '.join(values)}.")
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
    modes, cap = rule.control.regime_modes, solution.problem.max_switches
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
