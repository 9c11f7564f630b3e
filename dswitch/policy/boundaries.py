"""Where the choice changes, along one state or in the plane of two."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dswitch.control.choice import Decision
from dswitch.control.stock import StockControl, Trade
from dswitch.errors import InputError
from dswitch.inputs import keys
from dswitch.markovian.jumps.domain import chains
from dswitch.paths.rule import Rule
from dswitch.policy.solution import Result, Solution
from dswitch.problem.model import Problem

_HALVINGS = 24
_LEVELS = 11  # of a stock, that are searched at each date
TRADES = ("sell", "hold", "buy")


def boundaries(
    result: Result,
    time: Any = None,
    *,
    states: Sequence[str] | None = None,
    at: Mapping[str, float] | None = None,
    problem: Problem | None = None,
) -> xr.Dataset:
    """Points of the switching boundaries, located between the grid's points by bisection.

    They are for a regime that is free to switch, with all of `max_switches` left. Along a Markov chain, the
    point is the least of its values at which the action above the boundary is taken.

    Args:
        result: From `solve`, or its store.
        time: The nearest decision date to this is taken. By default, each one that the result holds.
        states: One or two states to search along. By default the first two that `at` leaves free.
        at: The values of the other states. By default, their initial values. A stock's level may
            be given too; by default, 11 levels are searched.
        problem: The problem, if it has callables and was solved in another process.

    Returns:
        A table with one `crossing` in each row (see `.to_dataframe()`): the `time`, the current `regime`,
        each state's value, and the actions `action_below` and `action_above` the boundary in the state
        that `along` names. With a stock: its level; `trade_below` and `trade_above`, each "buy", "hold"
        or "sell"; and the trigger prices `buy_price` and `sell_price` there. "hold" is the least move that
        the limits allow.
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
    values = chains(rule.space)
    each = [
        _crossings(rule, k, axes, base, along, _levels(solution, k, at), values)
        for k in dates
        for along in range(len(axes))
    ]
    found = _Crossings(*(np.concatenate(column, axis=-1) for column in zip(*each, strict=True)))
    variables = {"regime": regimes[found.regime], "along": np.array(names)[found.axis]}
    for side, choice in (("below", found.below), ("above", found.above)):
        variables[f"action_{side}"] = regimes[choice // len(TRADES)]
    if (stock := solution.problem.stock) is not None:
        for side, choice in (("below", found.below), ("above", found.above)):
            variables[f"trade_{side}"] = np.array(TRADES)[choice % len(TRADES)]
        variables |= {"buy_price": found.prices[0], "sell_price": found.prices[1], stock.name: found.level}
    variables |= dict(zip(names, rule.space.to_user(list(found.y)), strict=True))
    return xr.Dataset(
        {name: ("crossing", data) for name, data in variables.items()},
        solution.time_coords(found.date, "crossing"),
    )


def section(
    solution: Solution, states: Sequence[str] | None, at: Mapping[str, float] | None
) -> tuple[list[int], np.ndarray]:
    """The axes that are free, and a point through which they pass, in the method's coordinates."""
    names, given = solution.problem.state_names, solution.states_and_level(at, "at")
    values = [given[name] for name in names]
    if any(value.ndim for value in given.values()):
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
    below: np.ndarray  # the choice on each side, as `choices` gives it
    above: np.ndarray
    y: np.ndarray  # (axis, point)
    level: np.ndarray  # of a stock
    prices: np.ndarray  # (side, point) of a stock


def choices(rule: Rule, decision: Decision, level: np.ndarray) -> np.ndarray:
    """By (current regime, point): 3 times the regime to be in, plus the index of the trade in `TRADES`.

    `level` is a stock's, by point. Where its limits cannot be met, the choice is -1.
    """
    control = rule.control
    if not isinstance(control, StockControl):
        return np.asarray(len(TRADES) * decision.policy[rule.modes.starting].astype(int) + 1)
    assert isinstance(decision.trade, Trade)
    k, regimes = decision.trade.k, np.arange(len(control.problem.regimes))
    action = control.try_to_act(
        control.holding(k, np.repeat(regimes[:, None], len(level), axis=1), level), decision
    )
    choice = len(TRADES) * action.regime + control.direction(action, k) + 1
    return np.where(np.isfinite(np.asarray(action.value)), choice, -1)


def _levels(solution: Solution, k: int, at: Mapping[str, float] | None) -> np.ndarray:
    """The levels of a stock at which to search; without one, a single 0."""
    control = solution.walker.control
    if not isinstance(control, StockControl):
        return np.zeros(1)
    if control.stock.name in (at or {}):
        return solution.states_and_level(at, "at")[control.stock.name][None]
    grid = control.levels
    return grid.at(k)[np.unique(np.rint(np.linspace(grid.first[k], grid.last[k], _LEVELS)).astype(int))]


def _crossings(
    rule: Rule,
    k: int,
    axes: list[int],
    base: np.ndarray,
    along: int,
    levels: np.ndarray,
    values: Mapping[int, np.ndarray],
) -> _Crossings:
    """Scan lines in the direction axes[along] for a change of choice, and locate each by bisection.

    A Markov chain is tried at its `values` alone, and a change is put at the higher of two.
    """

    def decide(y: np.ndarray) -> Decision:
        return rule.at(k, rule.points(y, rule.space))

    lines = [values[a] if a in values else rule.scan(k, a) for a in axes]
    y = np.moveaxis(mesh(base, axes, lines), 1 + along, -1).copy()
    y = y.reshape(len(base), -1, y.shape[-1])
    scanned = decide(y.reshape(len(base), -1))
    found = np.array([choices(rule, scanned, np.full(y[0].size, level)) for level in levels])
    found = found.reshape(len(levels), -1, *y.shape[1:])
    changes = (found[..., 1:] != found[..., :-1]) & (found[..., 1:] >= 0) & (found[..., :-1] >= 0)
    place, regime, line, i = np.nonzero(changes)
    low, high, level = y[:, line, i], y[:, line, i + 1], levels[place]
    low = high if axes[along] in values else low
    below, above = found[place, regime, line, i], found[place, regime, line, i + 1]
    count, prices = len(regime), np.zeros((2, len(regime)))
    for _ in range(_HALVINGS if count else 0):
        middle = (low + high) / 2
        decision = decide(middle)
        choice = choices(rule, decision, level)[regime, np.arange(count)]
        same = choice == below
        low, high, above = (
            np.where(same, middle, low),
            np.where(same, high, middle),
            np.where(same, above, choice),
        )
        prices = decision.trade.prices if isinstance(decision.trade, Trade) else prices
    return _Crossings(
        np.full(count, k), np.full(count, axes[along]), regime, below, above, (low + high) / 2, level, prices
    )
