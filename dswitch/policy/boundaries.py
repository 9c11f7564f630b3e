"""Where the choice changes, along one state or in the plane of two."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dswitch.errors import InputError
from dswitch.inputs import keys
from dswitch.paths.rule import Rule
from dswitch.policy.solution import Result, Solution
from dswitch.problem.model import Problem

_HALVINGS = 24


def boundaries(
    result: Result,
    time: Any = None,
    *,
    states: Sequence[str] | None = None,
    at: Mapping[str, float] | None = None,
    problem: Problem | None = None,
) -> xr.Dataset:
    """Points of the switching boundaries, located between the grid's points by bisection.

    They are for a regime that is free to switch, with all of `max_switches` left.

    Args:
        result: From `solve`, or its store.
        time: The nearest decision date to this is taken. By default, each one that the result holds.
        states: One or two states to search along. By default the first two that `at` leaves free.
        at: The values of the other states. By default, their initial values.
        problem: The problem, if it has callables and was solved in another process.

    Returns:
        A table with one `crossing` in each row (see `.to_dataframe()`): the `time`, the current `regime`,
        each state's value, and the actions `action_below` and `action_above` the boundary in the state
        that `along` names.
    """
    solution = Solution(result, problem)
    names, regimes = solution.problem.state_names, np.array(solution.problem.regime_names)
    axes, base = section(solution, states, at)
    dates = solution.saved_dates if time is None else [solution.date(time)]
    rule = solution.rule(dates)
    dates = [k for k in dates if k >= rule.first_date_with_grid]
    if not dates:
        raise InputError(
            "time: a marginal result has one node at time 0, and so no boundary. Give a later time."
        )
    each = [_crossings(rule, k, axes, base, along) for k in dates for along in range(len(axes))]
    found = _Crossings(*(np.concatenate(column, axis=-1) for column in zip(*each, strict=True)))
    variables = {"regime": regimes[found.regime], "along": np.array(names)[found.axis]}
    variables |= {"action_below": regimes[found.below], "action_above": regimes[found.above]}
    variables |= dict(zip(names, rule.space.to_user(list(found.y)), strict=True))
    return xr.Dataset(
        {name: ("crossing", data) for name, data in variables.items()},
        solution.time_coords(found.date, "crossing"),
    )


def section(
    solution: Solution, states: Sequence[str] | None, at: Mapping[str, float] | None
) -> tuple[list[int], np.ndarray]:
    """The axes that are free, and a point through which they pass, in the method's coordinates."""
    names, values = solution.problem.state_names, solution.states(at, "at")
    if any(value.ndim for value in values):
        raise InputError("at: expected one number for each state that it names.")
    if states is None:
        free = [name for name in names if name not in (at or {})]
        states = [name for name in free if name not in solution.solved.flat_states][:2] or free[:1]
    states = [states] if isinstance(states, str) else list(states)
    if len(set(states)) != len(states) or len(states) not in (1, 2) or set(states) & set(at or {}):
        raise InputError(
            f"states: expected one or two different states that `at` does not fix, and found {states}."
        )
    return [names.index(keys.choice(name, "states", names)) for name in states], solution.space.from_user(
        values
    )


def mesh(base: np.ndarray, axes: list[int], lines: list[np.ndarray]) -> np.ndarray:
    """Points (state, *lengths of the lines) through `base`."""
    y = np.empty((len(base), *map(len, lines)))
    y.T[...] = base
    y[axes] = np.meshgrid(*lines, indexing="ij")
    return y


class _Crossings(NamedTuple):
    """Points of a boundary. The last axis of each array is the point."""

    date: np.ndarray
    axis: np.ndarray  # along which it was found
    regime: np.ndarray  # the current one
    below: np.ndarray  # the regime to be in, on each side
    above: np.ndarray
    y: np.ndarray  # (axis, point)


def _crossings(rule: Rule, k: int, axes: list[int], base: np.ndarray, along: int) -> _Crossings:
    """Scan lines in the direction axes[along] for a change of policy, and locate each by bisection."""

    def policy(y: np.ndarray) -> np.ndarray:
        found = rule.at(k, rule.points(y.reshape(len(y), -1), rule.space)).policy
        return found[rule.modes.starting].reshape(-1, *y.shape[1:])

    y = np.moveaxis(mesh(base, axes, [rule.scan(k, a) for a in axes]), 1 + along, -1).copy()
    y = y.reshape(len(base), -1, y.shape[-1])
    choices = policy(y)
    regime, line, i = np.nonzero(choices[..., 1:] != choices[..., :-1])
    low, high, below, above = (
        y[:, line, i],
        y[:, line, i + 1],
        choices[regime, line, i],
        choices[regime, line, i + 1],
    )
    for _ in range(_HALVINGS if len(regime) else 0):
        middle = (low + high) / 2
        choice = policy(middle)[regime, np.arange(len(regime))]
        same = choice == below
        low, high, above = (
            np.where(same, middle, low),
            np.where(same, high, middle),
            np.where(same, above, choice),
        )
    count = len(regime)
    return _Crossings(np.full(count, k), np.full(count, axes[along]), regime, below, above, (low + high) / 2)
