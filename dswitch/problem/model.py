"""The problem: what is true, whatever method approximates it."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dswitch.errors import InputError
from dswitch.inputs import keys
from dswitch.inputs.dates import parse_start
from dswitch.problem import slips
from dswitch.problem.coefficients import Coefficient, Names, Scope
from dswitch.problem.curve_keys import read_curve
from dswitch.problem.operations import CONSTANTS

Table = Mapping[Any, Any]

MAX_STATES = 1_000
MAX_REGIMES = 1_000
MAX_DECISIONS = 10_000_000

_SYNTAX = {"t", "and", "or", "not", *CONSTANTS}
# A state names a dimension or a coordinate of the result, beside these.
_RESULT_NAMES = {
    *("time", "date", "regime", "node", "value", "policy", "weight", "distortion", "tree", "default"),
    *("initial_value", "initial_error", "path"),
}


@dataclass(frozen=True)
class State:
    name: str
    initial: float
    log: bool
    low: float
    high: float


@dataclass(frozen=True)
class Regime:
    name: str
    profit: Coefficient
    terminal: Coefficient
    drift: tuple[Coefficient, ...]
    volatility: tuple[Coefficient, ...]
    min_stay: float


class Problem:
    """An optimal switching problem. The arguments are the problem file's keys; tables are dicts.

    A coefficient is a number, an expression, or a callable whose arguments are named after the states,
    `t`, parameters, definitions or curves. It is given NumPy arrays (`t` is a float).

    >>> put = Problem(
    ...     horizon=1.0, discount=0.06, decisions=50,
    ...     state={"s": {"initial": 36.0, "drift": "0.06 * s", "volatility": lambda s: 0.2 * s}},
    ...     regime={"holding": {}, "exercised": {}},
    ...     cost={"holding": {"exercised": lambda s: -np.maximum(40 - s, 0)}},
    ... )

    Only the constructor is public.
    """

    def __init__(
        self,
        *,
        horizon: float | str,
        state: Table,
        regime: Table,
        cost: Table | None = None,
        discount: float | str | None = None,
        decisions: int | None = None,
        max_switches: int | None = None,
        start: object = None,
        parameters: Table | None = None,
        define: Table | None = None,
        curve: Table | None = None,
        correlation: Table | None = None,
        method: Table | None = None,
    ) -> None:
        tables = {
            "parameters": parameters,
            "define": define,
            "curve": curve,
            "state": state,
            "regime": regime,
        }
        slips.check_placement(tables | {"cost": cost, "correlation": correlation, "method": method})
        self.names = Names()
        for name, value in keys.table(parameters, "parameters").items():
            self._claim(name, "parameters")
            self.names.numbers[name] = self._number(value, f"parameters.{name}", finite=False)
        self.start = None if start is None else parse_start(start)
        slips.check_horizon(horizon, None, self.start)
        self.horizon = keys.positive(self._number(horizon, "horizon"), "horizon")
        slips.check_horizon(horizon, self.horizon, self.start)
        self.discount = 0.0 if discount is None else self._number(discount, "discount")
        self.decisions = self._count(decisions, "decisions", 1)
        if self.decisions is not None and self.decisions > MAX_DECISIONS:
            raise InputError(
                f"decisions: {self.decisions:,} is over the limit of {MAX_DECISIONS:,}. "
                "Use fewer, or leave it out to switch at any time."
            )
        self.max_switches = self._count(max_switches, "max_switches", 0)
        self.method = keys.table(method, "method")

        self.names.variables["t"] = frozenset({"t"})
        self.curves = {}
        for name, entry in keys.table(curve, "curve").items():
            self._claim(name, "curve")
            self.curves[name] = read_curve(name, entry, Path(), self.start, self.horizon)
            self.names.variables[name] = frozenset({"t"})
        state, regime = _entries(state, "state", MAX_STATES), _entries(regime, "regime", MAX_REGIMES)
        for name in state:
            self._claim(name, "state")
            self.names.variables[name] = frozenset({name})
        for name, source in keys.table(define, "define").items():
            self._claim(name, "define")
            self.names.define(name, self.names.compile(source, f"define.{name}"))

        self.states = tuple(self._state(name, entry) for name, entry in state.items())
        motion = {
            part: {s: self.names.compile(state[s].get(part, 0), f"state.{s}.{part}") for s in state}
            for part in ("drift", "volatility")
        }
        self.regimes = tuple(self._regime(name, entry, motion) for name, entry in regime.items())
        cost, correlation = keys.nest(cost), keys.nest(correlation)
        self.costs = self._costs(cost)
        self.correlation = self._correlation(correlation)
        given = {
            "horizon": horizon,
            "discount": discount,
            "decisions": decisions,
            "max_switches": max_switches,
        }
        self._check_unused([key for key, value in given.items() if value is not None])
        source = {
            "horizon": self.horizon,
            "discount": self.discount,
            "decisions": self.decisions,
            "max_switches": self.max_switches,
            "start": self.start and self.start.isoformat(),
            "parameters": parameters,
            "define": define,
            "curve": {name: found.to_table() for name, found in self.curves.items()},
            "state": state,
            "correlation": correlation,
            "regime": regime,
            "cost": cost,
        }
        self.source = _plain({key: value for key, value in source.items() if value not in (None, {})})

    def __repr__(self) -> str:
        return f"Problem(horizon={self.horizon:g}, states={self.state_names}, regimes={self.regime_names})"

    @property
    def state_names(self) -> list[str]:
        return [state.name for state in self.states]

    @property
    def regime_names(self) -> list[str]:
        return [regime.name for regime in self.regimes]

    @property
    def payoffs(self) -> list[Coefficient]:
        """Each different profit, cost and terminal gain."""
        profits, gains = [r.profit for r in self.regimes], [r.terminal for r in self.regimes]
        return list(dict.fromkeys([*profits, *self.costs.values(), *gains]))

    @property
    def coefficients(self) -> list[Coefficient]:
        motion = [c for regime in self.regimes for c in (*regime.drift, *regime.volatility)]
        return list(dict.fromkeys([*self.payoffs, *motion]))

    def scope(self, t: Any, x: Sequence[Any] | np.ndarray) -> Scope:
        """The names' values at time `t`, on points `x`: one array per state, which broadcast together."""
        return Scope(self.names, self.curves, t, dict(zip(self.state_names, x, strict=True)))

    def _check_unused(self, given: list[str]) -> None:
        slips.check_unused(self.names.unused(), given, self.names.numbers)

    def _claim(self, name: str, section: str) -> None:
        key = f"{section}.{name}"
        if not re.fullmatch(r"[^\W\d]\w*", name):
            raise InputError(f"{key}: a name is letters, digits and underscores, and starts with a letter.")
        if name in _SYNTAX or (section == "state" and (name in _RESULT_NAMES or name.startswith("solver_"))):
            raise InputError(f"{key}: the name '{name}' is reserved. Choose another.")
        if name in self.names:
            raise InputError(f"{key}: '{name}' already names a parameter, curve or state. Rename one.")

    def _number(self, source: object, key: str, *, finite: bool = True) -> float:
        value = self.names.compile(source, key).constant
        if value is None or math.isnan(value) or (finite and math.isinf(value)):
            raise InputError(
                f"{key}: expected a finite number, or arithmetic on parameters; found {source!r}."
            )
        return value

    def _count(self, source: object, key: str, least: int) -> int | None:
        if source is None:
            return None
        return keys.whole(self._number(source, key) if isinstance(source, str) else source, key, least)

    def _state(self, name: str, entry: object) -> State:
        key = f"state.{name}"
        entry = keys.table(entry, key, ("initial", "drift", "volatility", "scale", "min", "max"))
        if "initial" not in entry:
            raise InputError(f"{key}.initial is missing. Give the state's value at time 0.")
        initial = self._number(entry["initial"], f"{key}.initial")
        low = self._number(entry.get("min", -math.inf), f"{key}.min", finite=False)
        high = self._number(entry.get("max", math.inf), f"{key}.max", finite=False)
        log = keys.choice(entry.get("scale", "linear"), f"{key}.scale", ("linear", "log")) == "log"
        if log and initial <= 0:
            raise InputError(
                f'{key}.initial is {initial:g}, but a state with scale = "log" must be positive. '
                "Start it above zero, or remove the scale."
            )
        if not low < high:
            raise InputError(f"{key}.min ({low:g}) must be below {key}.max ({high:g}).")
        if not low <= initial <= high:
            raise InputError(
                f"{key}.initial ({initial:g}) must lie between min ({low:g}) and max ({high:g})."
            )
        return State(name, initial, log, low, high)

    def _regime(self, name: str, entry: object, motion: dict[str, dict[str, Coefficient]]) -> Regime:
        key = f"regime.{name}"
        if name in ("default", ""):
            raise InputError(f"{key}: the name '{name}' is reserved. Choose another.")
        own = keys.table(entry, key, ("profit", "terminal", "drift", "volatility", "min_stay"))

        def per_state(part: str) -> tuple[Coefficient, ...]:
            overrides = keys.table(own.get(part), f"{key}.{part}", motion[part], "state")
            changed = {s: self.names.compile(source, f"{key}.{part}.{s}") for s, source in overrides.items()}
            return tuple((motion[part] | changed).values())

        min_stay = self._number(own.get("min_stay", 0), f"{key}.min_stay", finite=False)
        if min_stay < 0:
            raise InputError(f"{key}.min_stay is {min_stay:g}, but a length of time cannot be negative.")
        profit, terminal = (self.names.compile(own.get(p, 0), f"{key}.{p}") for p in ("profit", "terminal"))
        return Regime(name, profit, terminal, per_state("drift"), per_state("volatility"), min_stay)

    def _costs(self, entry: Any) -> dict[tuple[int, int], Coefficient]:
        """The cost of each permitted switch, by the regimes' indices."""
        names = self.regime_names
        listed = {
            pair: self.names.compile(source, "cost.{}.{}".format(*pair))
            for pair, source in keys.pairs(entry, "cost", names, "regime").items()
        }
        for (origin, target), cost in listed.items():
            if origin == target and cost.constant != 0:
                raise InputError(f"{cost.key}: staying in a regime is free. Put running costs in its profit.")
        default = self.names.compile((entry or {}).get("default", math.inf), "cost.default")
        every = {
            (i, j): listed.get((a, b), default) for i, a in enumerate(names) for j, b in enumerate(names)
        }
        return {(i, j): cost for (i, j), cost in every.items() if i != j and cost.constant != math.inf}

    def _correlation(self, entry: Any) -> np.ndarray:
        def number(source: object, key: str) -> float:
            value = self._number(source, key)
            if abs(value) > 1:
                raise InputError(f"{key} is {value:g}, but a correlation lies between -1 and 1.")
            return value

        names = self.state_names
        sources = keys.pairs(entry, "correlation", names, "state")
        listed = {pair: number(source, "correlation.{}.{}".format(*pair)) for pair, source in sources.items()}
        matrix = np.full((len(names),) * 2, number((entry or {}).get("default", 0), "correlation.default"))
        axis = {name: a for a, name in enumerate(names)}
        for (a, b), value in listed.items():
            if a == b and value != 1:
                raise InputError(f"correlation.{a}.{a}: a state's correlation with itself is 1. Remove it.")
            if listed.get((b, a), value) != value:
                raise InputError(f"correlation.{a}.{b} and correlation.{b}.{a} disagree. Keep one.")
            matrix[axis[a], axis[b]] = matrix[axis[b], axis[a]] = value
        silent = [all(r.volatility[a].constant == 0 for r in self.regimes) for a in range(len(names))]
        matrix[silent] = matrix[:, silent] = 0
        np.fill_diagonal(matrix, 1)
        values, vectors = np.linalg.eigh(matrix)
        if values[0] < -1e-10:
            involved = ", ".join(
                n for n, share in zip(names, vectors[:, 0], strict=True) if abs(share) > 1e-6
            )
            raise InputError(
                f"correlation: no noises can have these correlations between {involved}. The matrix is not "
                f"positive semidefinite (smallest eigenvalue {values[0]:.3g}). Move them towards 0."
            )
        return matrix


def _entries(value: object, key: str, most: int) -> dict[str, Any]:
    entries = keys.table(value, key)
    if not entries:
        raise InputError(f"{key}: the problem has none. Add a [{key}.NAME] table.")
    if len(entries) > most:
        raise InputError(
            f"{key}: {len(entries):,} {key}s are over the limit of {most:,}. Merge or drop some."
        )
    return entries


def _plain(value: Any) -> Any:
    """A private copy that JSON can hold, callables apart."""
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if value is None or isinstance(value, str | list) or callable(value):
        return value
    return float(value) if math.isfinite(value) else str(float(value))
