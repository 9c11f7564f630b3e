"""Small changes to a solved problem, either way: to one period of a curve, or to one parameter."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from dswitch.errors import InputError
from dswitch.inputs import keys
from dswitch.policy.periods import periods
from dswitch.policy.solution import Solution
from dswitch.problem.curves import Curve
from dswitch.problem.model import Problem
from dswitch.problem.record import from_source
from dswitch.process.dynamics import Dynamics

# Of a number's size, by which it is changed. Few paths would show a small change in when jumps come.
_SHARE = {False: 1e-3, True: 0.1}
_MOST_MOVING = 1000  # periods of a curve that moves the states, each of which needs its own paths
# What decides which choices are allowed. The policy's own choices would not be, after a change to it.
_RULES = ("horizon", "decisions", "max_switches", "curve.")
_RULE_ENDINGS = (".min_stay",)
_PRICES = (".buy", ".sell")


class Change(Protocol):
    @property
    def size(self) -> float:
        """How much is added or taken away."""

    @property
    def span(self) -> tuple[float, float]:
        """The times between which it can alter what is earned."""

    def dynamics(self, sign: int) -> Dynamics:
        """Of the changed problem."""


class Changes(NamedTuple):
    each: Sequence[Change]
    moves_states: bool
    alters_rates: Sequence[bool]  # of jumps, by change: the changed problem's paths then jump at other times
    variable: str  # what the derivatives are called
    dim: str
    coords: dict[str, Any]


@dataclass(frozen=True, eq=False)
class _ShiftedCurve(Curve):
    """A curve with `amount` added on some of its rows.

    It is as cheap to make for a long curve as for a short.
    """

    base: Curve
    rows: slice
    amount: float

    def __call__(self, t: float | np.ndarray) -> np.ndarray:
        around = np.arange(max(self.rows.start - 1, 0), min(self.rows.stop + 1, len(self.times)))
        inside = (around >= self.rows.start) & (around < self.rows.stop)
        return self.base(t) + Curve(self.times[around], self.amount * inside, self.between)(t)


class _CurveChange(NamedTuple):
    base: Dynamics  # whose clock has a break at each period's edge
    name: str
    rows: slice
    size: float
    span: tuple[float, float]
    moves_states: bool

    def dynamics(self, sign: int) -> Dynamics:
        problem, curve = copy.copy(self.base.problem), self.base.problem.curves[self.name]
        shifted = _ShiftedCurve(curve.times, curve.values, curve.between, curve, self.rows, sign * self.size)
        problem.curves = problem.curves | {self.name: shifted}
        return self.base.for_problem(problem, same_motions=not self.moves_states)


class _ParameterChange(NamedTuple):
    either_way: dict[int, Dynamics]
    size: float
    span: tuple[float, float] = (-math.inf, math.inf)

    def dynamics(self, sign: int) -> Dynamics:
        return self.either_way[sign]


def curve_changes(solution: Solution, name: str, by: str | None) -> Changes:
    problem = copy.copy(solution.problem)
    found = periods(problem, name, by)
    _refuse_rules(problem, name, "curve")
    moves_states, times = _moves_states(problem, name), found.curve.times
    if moves_states and len(found.rows) > _MOST_MOVING:
        raise InputError(
            f"curve: {name} moves the states, "
            f"so each of its {len(found.rows):,} periods needs its own paths, "
            f'and the limit is {_MOST_MOVING:,}. Use longer periods, such as by = "month".'
        )
    problem.curves = problem.curves | {name: found.curve}
    base, each = Dynamics(problem), []
    alters_rates = _alters_rates(solution, name)
    typical = float(np.abs(found.curve.values).mean()) or 1.0
    for rows in found.rows:
        before = rows.start - (found.curve.between == "linear")
        end = times[rows.stop] if rows.stop < len(times) and not moves_states else math.inf
        size = _SHARE[alters_rates] * (float(np.abs(found.curve.values[rows]).mean()) or typical)
        span = (float(times[before]) if before > 0 else -math.inf, float(end))
        each.append(_CurveChange(base, name, rows, size, span, moves_states))
    return Changes(
        each,
        moves_states,
        [alters_rates] * len(each),
        "delta",
        "period",
        {"period": found.labels, "time": ("period", found.starts)},
    )


def parameter_changes(solution: Solution, names: Sequence[str] | None) -> Changes:
    problem, names = solution.problem, [names] if isinstance(names, str) else list(names or ())
    known = problem.source.get("parameters", {})
    if not (names and known):
        raise InputError(
            f"parameters: expected some of the problem's own, which are {list(known)}, and found {names}."
        )
    formulas = solution.method.get("formulas", problem.formulas)
    if (
        solution.result.attrs["format_version"] == 1
        and problem.discount
        and not formulas
        and not solution.has_own_problem
    ):
        raise InputError(
            "parameters: a result of format 1 does not record whether its discount came from a parameter. "
            "Give problem=, or solve it again."
        )
    source = problem.source | formulas
    problem, each = from_source(source), []
    for name in names:
        _refuse_rules(problem, keys.choice(name, "parameters", known), "parameters")
        value = problem.names.numbers[name]
        size = _SHARE[_alters_rates(solution, name)] * (abs(value) or _SHARE[False])
        changed = {sign: source | {"parameters": known | {name: value + sign * size}} for sign in (-1, 1)}
        try:
            each.append(
                _ParameterChange({sign: Dynamics(from_source(changed[sign])) for sign in changed}, size)
            )
        except InputError as error:
            raise InputError(f"parameters: {name} cannot be changed by {size:g} both ways: {error}") from None
    return Changes(
        each,
        True,
        [_alters_rates(solution, name) for name in names],
        "sensitivity",
        "parameter",
        {"parameter": names},
    )


def _moves_states(problem: Problem, name: str) -> bool:
    payoffs = {payoff.key for payoff in problem.payoffs}
    return any(
        key not in payoffs
        and not key.startswith(("define.", "cost."))
        and not key.endswith((".profit", ".terminal", *_PRICES))
        for key in problem.names.mentioning(name)
    )


def _alters_rates(solution: Solution, name: str) -> bool:
    problem = solution.problem
    rates = [jump.rate for jump in problem.jumps]
    reads_states = any(rate.uses - {"t"} for rate in rates)
    return bool({rate.key for rate in rates} & set(problem.names.mentioning(name))) or (
        reads_states and _moves_states(problem, name)
    )


def _refuse_rules(problem: Problem, name: str, argument: str) -> None:
    for key in problem.names.mentioning(name):
        is_physical = (key.startswith("stock.") and not key.endswith(_PRICES)) or (
            key.startswith("regime.") and ".move." in key
        )
        if is_physical or key.startswith(_RULES) or key.endswith(_RULE_ENDINGS):
            raise InputError(
                f"{argument}: {key} depends on {name}, so a change alters which choices are allowed, and one "
                "run cannot give its derivative. Solve with two values of it, as `sweep` does."
            )
