"""The problem: what is true, whatever method approximates it."""

import inspect
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dswitch.errors import InputError
from dswitch.inputs import keys
from dswitch.inputs.dates import parse_start
from dswitch.inputs.keys import Keys
from dswitch.problem import slips
from dswitch.problem.coefficients import Coefficient, Scope
from dswitch.problem.curve_keys import read_curve
from dswitch.problem.curves import Curve
from dswitch.problem.display import problem_html
from dswitch.problem.jumps import Jump, read_jump
from dswitch.problem.names import Names
from dswitch.problem.operations import CONSTANTS, Values
from dswitch.problem.overrides import affects_curves, anchor_curves, copied, override
from dswitch.problem.sections import Regime, State, read_correlation, read_costs, read_regimes, read_state
from dswitch.problem.stock import Stock, read_stock

__all__ = ["Problem", "Regime", "State"]

MAX_STATES = 1_000
MAX_REGIMES = 1_000
MAX_DECISIONS = 10_000_000

_SYNTAX = {"t", "and", "or", "not", *CONSTANTS}
# A state names a dimension or a coordinate of the result, beside these.
_RESULT_NAMES = {
    *("time", "date", "regime", "node", "value", "policy", "weight", "distortion", "tree", "default"),
    *("initial_value", "initial_error", "path"),
}

_STOCK_RESULT_NAMES = {"move", "intrinsic_value", "intrinsic_error"}  # only a problem with a stock has these


class Problem:
    """An optimal switching problem. The arguments are the problem file's keys; tables are dicts.

    A state moves at random. In each regime the owner earns a profit per unit of time, and a switch between
    regimes has a cost. The value is the largest expected, discounted total.

    A coefficient is a number, an expression, or a callable whose arguments are named after the states,
    `t`, parameters, definitions or curves. It is given NumPy arrays (`t` is a float).

    Only the constructor and `replace` are public.

    Args:
        horizon: The length of the problem.
        state: By name, each state's `initial`, `drift`, `volatility`, `scale`, `min` and `max`.
        regime: By name, each regime's `profit`, `terminal` and `min_stay`, and any `drift`, `volatility` or
            `move` of its own. With a stock, it may be left out.
        cost: Of each switch, as `{"off": {"on": 300}}`. `default` is for unlisted pairs, which are
            otherwise forbidden.
        discount: The continuous rate. The default is 0.
        decisions: Switch only at k * horizon / decisions, for k = 0 to decisions. By default, at any time.
        max_switches: A cap on the number of switches.
        start: The calendar date of t = 0. Time is then in years of 365 days.
        parameters: Named numbers.
        define: Named expressions. Each may use the earlier ones.
        curve: By name, known functions of time: a pandas Series, or a `file` with its `time` and `column`.
        correlation: Between the states' noises, as `{"power": {"gas": 0.6}}`.
        method: The `name` and options of the method that `solve` uses if it is given none.
        stock: One name, with its `initial`, `min`, `max`, `final`, `move`, `loss`, `buy` and `sell`.
        jump: By name, each jump's `rate`, its `draw`, and where it takes each state, `to`.

    Raises:
        InputError: For a bad key or value, with its place, its cause and the fix.

    Examples:
        A Bermudan put is one switch, whose cost is minus the payoff.

        >>> put = Problem(
        ...     horizon=1.0, discount=0.06, decisions=50,
        ...     state={"s": {"initial": 36.0, "drift": "0.06 * s", "volatility": lambda s: 0.2 * s}},
        ...     regime={"holding": {}, "exercised": {}},
        ...     cost={"holding": {"exercised": lambda s: -np.maximum(40 - s, 0)}},
        ... )
    """

    def __init__(
        self,
        *,
        horizon: float | str,
        state: Keys,
        regime: Keys | None = None,
        cost: Keys | None = None,
        discount: float | str | None = None,
        decisions: int | None = None,
        max_switches: int | None = None,
        start: object = None,
        parameters: Keys | None = None,
        define: Keys | None = None,
        curve: Keys | None = None,
        correlation: Keys | None = None,
        method: Keys | None = None,
        stock: Keys | None = None,
        jump: Keys | None = None,
    ) -> None:
        tables = {
            "parameters": parameters,
            "define": define,
            "curve": curve,
            "state": state,
            "correlation": keys.nest(correlation),
            "regime": regime,
            "cost": keys.nest(cost),
            "stock": stock,
            "jump": jump,
        }
        slips.check_placement(tables | {"method": method})
        self.method = keys.table(method, "method")

        # Each part may use the names of those before it.
        self.names = Names()
        for name, value in keys.table(parameters, "parameters").items():
            self._claim(name, "parameters")
            self.names.numbers[name] = self.names.number(value, f"parameters.{name}", finite=False)
        self.start = None if start is None else parse_start(start)
        self.horizon = self._read_horizon(horizon)
        self.discount = 0.0 if discount is None else self.names.number(discount, "discount")
        self.decisions = self._read_decisions(decisions)
        self.max_switches = self._count(max_switches, "max_switches", 0)
        self.names.variables["t"] = frozenset({"t"})
        self.curves = self._read_curves(curve)
        stock = keys.table(stock, "stock")
        if stock and not regime:
            regime = tables["regime"] = {"run": {}}
        state, regime = _entries(state, "state", MAX_STATES), _entries(regime, "regime", MAX_REGIMES)
        self._declare(state, stock, keys.table(jump, "jump"), keys.table(define, "define"))

        self.states = tuple(read_state(self.names, name, entry) for name, entry in state.items())
        self.regimes = read_regimes(self.names, regime, state)
        self.stock = self._read_stock(stock, regime)
        self.costs = read_costs(self.names, tables["cost"], self.regime_names)
        self.correlation = read_correlation(self.names, tables["correlation"], self.state_names, self.regimes)
        self.jumps: tuple[Jump, ...] = ()  # until the other coefficients have been checked
        self.only_jumping: list[int] = []
        self.jumps = self._read_jumps(keys.table(jump, "jump"))
        self.only_jumping = [  # the axes that nothing but jumps can move, such as a Markov chain's
            a
            for a in sorted({a for each in self.jumps for a in each.axes})
            if all(own.drift[a].constant == own.volatility[a].constant == 0 for own in self.regimes)
        ]

        optional = {"discount": discount, "decisions": decisions, "max_switches": max_switches}
        self._check_unused(["horizon", *(key for key, value in optional.items() if value is not None)])
        self.source = self._source(tables)
        # `source` has these as numbers, so it does not show which parameters they depend on.
        given = {"horizon": horizon, **optional}
        self.formulas = {
            key: value for key, value in given.items() if isinstance(value, str) and self.names.mentioned(key)
        }

        # For `replace`: the keys as they were written, and the folder that a new curve's file is relative to.
        written = {"horizon": horizon, "start": start, **optional, **tables}
        self.given = copied({key: value for key, value in written.items() if value is not None})
        self.folder = Path.cwd() if curve else Path()
        anchor_curves(self.given, self.folder)

    @classmethod
    def from_keys(cls, content: Keys) -> "Problem":
        """The problem of a file's content, whose top-level keys are still to be checked."""
        keys.table(content, "", _KEYS)
        if "horizon" not in content:
            raise InputError(
                "horizon is missing. Give the length of the problem, above the file's first [table]."
            )
        return cls(**{"state": {}, "regime": {}, **content})

    def replace(self, overrides: Mapping[str, object]) -> "Problem":
        """A copy with some dotted keys changed, as in `{"parameters.heat_rate": 8, "method.steps": 52}`.

        The keys are those that `--set` takes. Expressions that use a changed parameter follow it.
        Curves are read again only if the change bears on them.
        """
        if not isinstance(overrides, Mapping):
            raise InputError(
                f'overrides: expected a dict such as {{"discount": 0.1}}, and found {overrides!r}.'
            )
        content = copied(self.given | {"method": self.method})
        for key, value in overrides.items():
            override(content, key, value)
        anchor_curves(content, self.folder)
        if self.curves and not any(affects_curves(self, key) for key in overrides):
            problem = self.from_keys(content | {"curve": self.source["curve"]})
            problem.given["curve"] = content["curve"]
        else:
            problem = self.from_keys(content)
        problem.folder = self.folder
        return problem

    def __repr__(self) -> str:
        return f"Problem(horizon={self.horizon:g}, states={self.state_names}, regimes={self.regime_names})"

    def _repr_html_(self) -> str:
        return problem_html(self.source | ({"method": self.method} if self.method else {}))

    @property
    def state_names(self) -> list[str]:
        return [state.name for state in self.states]

    @property
    def regime_names(self) -> list[str]:
        return [regime.name for regime in self.regimes]

    @property
    def has_profit(self) -> bool:
        """Whether any regime earns or pays between dates."""
        return any(regime.profit.constant != 0 for regime in self.regimes)

    @property
    def payoffs(self) -> list[Coefficient]:
        """Each different profit, cost, terminal gain and price of the stock."""
        profits, gains = [r.profit for r in self.regimes], [r.terminal for r in self.regimes]
        prices = [] if self.stock is None else [self.stock.buy, self.stock.sell]
        return list(dict.fromkeys([*profits, *self.costs.values(), *gains, *prices]))

    @property
    def coefficients(self) -> list[Coefficient]:
        """Each different payoff, drift, volatility and part of a jump, and limit, move and loss of
        the stock."""
        motion = [c for regime in self.regimes for c in (*regime.drift, *regime.volatility)]
        motion += [coefficient for jump in self.jumps for coefficient in jump.coefficients]
        return list(dict.fromkeys([*self.payoffs, *motion, *(self.stock.physical if self.stock else [])]))

    def scope(
        self, t: Values, x: Sequence[Values] | np.ndarray, level: Values | None = None, draw: Values = 0.5
    ) -> Scope:
        """The names' values at time `t`, on points `x`: one array per state, which broadcast together.

        A stock is at `level`, or else at its initial level. Every jump's name stands for `draw`.
        """
        variables = dict(zip(self.state_names, x, strict=True))
        for jump in self.jumps:
            variables[jump.name] = draw
        if self.stock is not None:
            variables[self.stock.name] = self.stock.initial if level is None else level
        scope = Scope(self.names, self.curves, t, variables)
        scope.has_round_numbers = bool(self.only_jumping)
        return scope

    def scope_on_dates(
        self, t: Values, x: Sequence[Values] | None = None, level: Values | None = None
    ) -> Scope:
        """As `scope`, on decision dates and by default at the initial state."""
        scope = self.scope(t, [state.initial for state in self.states] if x is None else x, level)
        scope.has_round_numbers = True
        return scope

    def _read_horizon(self, source: object) -> float:
        slips.check_horizon_not_date(source, self.start)
        horizon = keys.positive(self.names.number(source, "horizon"), "horizon")
        slips.check_horizon_in_years(horizon, self.start)
        return horizon

    def _read_decisions(self, source: object) -> int | None:
        decisions = self._count(source, "decisions", 1)
        if decisions is not None and decisions > MAX_DECISIONS:
            raise InputError(
                f"decisions: {decisions:,} is over the limit of {MAX_DECISIONS:,}. "
                "Use fewer, or leave it out to switch at any time."
            )
        return decisions

    def _read_curves(self, table: object) -> dict[str, Curve]:
        curves = {}
        for name, entry in keys.table(table, "curve").items():
            self._claim(name, "curve")
            curves[name] = read_curve(name, entry, Path(), self.start, self.horizon)
            self.names.variables[name] = frozenset({"t"})
        return curves

    def _declare(self, states: Keys, stock: Keys, jumps: Keys, definitions: Keys) -> None:
        """Make the states, the stock, the jumps' draws and then the definitions known to expressions."""
        for section, entries in (("state", states), ("stock", stock), ("jump", jumps)):
            for name in entries:
                self._claim(name, section)
                self.names.variables[name] = frozenset({name})
        for name, source in definitions.items():
            self._claim(name, "define")
            self.names.define(name, self.names.compile(source, f"define.{name}"))

    def _read_stock(self, stock: Keys, regimes: Keys) -> Stock | None:
        if not stock:
            if moving := [name for name, entry in regimes.items() if "move" in (entry or {})]:
                raise InputError(
                    f"regime.{moving[0]}.move: the problem has no stock to move. Add a [stock.NAME] table."
                )
            return None
        (name, entry), *others = stock.items()
        if others:
            raise InputError(
                f"stock.{others[0][0]}: a problem has at most one stock, and {name} is one already."
            )
        if not self.decisions:
            raise InputError(
                f"decisions is missing. With stock.{name}, give the number of dates on which it moves."
            )
        if taken := sorted(_STOCK_RESULT_NAMES & {name, *self.state_names}):
            raise InputError(
                f"stock.{name}: with a stock, the result has a variable '{taken[0]}'. Choose another name."
            )
        motion = [c for regime in self.regimes for c in (*regime.drift, *regime.volatility) if name in c.uses]
        if motion:
            raise InputError(
                f"{motion[0].key} uses {name}, but the states may not depend on a stock's level."
            )
        return read_stock(self.names, name, entry, regimes, self.state_names)

    def _read_jumps(self, tables: Keys) -> tuple[Jump, ...]:
        for coefficient in self.coefficients if tables else ():
            if draws := sorted(coefficient.uses & set(tables)):
                raise InputError(
                    f"{coefficient.key} uses {draws[0]}, which is a jump's draw, "
                    f"and has a value only in jump.{draws[0]}.to."
                )
        return tuple(read_jump(self.names, name, entry, self.state_names) for name, entry in tables.items())

    def _source(self, tables: Mapping[str, object]) -> dict[str, Any]:
        """The keys that a result stores, from which the problem can be made again without any file.

        They are its identity too, so their order and their spelling must not change.
        """
        source = {
            "horizon": self.horizon,
            "discount": self.discount,
            "decisions": self.decisions,
            "max_switches": self.max_switches,
            "start": self.start and self.start.isoformat(),
            **tables,
        }
        source["curve"] = {name: curve.to_table() for name, curve in self.curves.items()}
        return {key: _plain(value) for key, value in source.items() if value not in (None, {})}

    def _check_unused(self, given: list[str]) -> None:
        slips.check_unused(self.names.unused(), given, self.names.numbers)

    def _claim(self, name: str, section: str) -> None:
        """Refuse a new name that is malformed, reserved or taken."""
        key = f"{section}.{name}"
        if not re.fullmatch(r"[^\W\d]\w*", name):
            raise InputError(f"{key}: a name is letters, digits and underscores, and starts with a letter.")
        if name in _SYNTAX or (
            section in ("state", "stock") and (name in _RESULT_NAMES or name.startswith("solver_"))
        ):
            raise InputError(f"{key}: the name '{name}' is reserved. Choose another.")
        if name in self.names:
            raise InputError(f"{key}: '{name}' already names a parameter, curve or state. Rename one.")

    def _count(self, source: object, key: str, least: int) -> int | None:
        if source is None:
            return None
        return keys.whole(self.names.number(source, key) if isinstance(source, str) else source, key, least)


_KEYS = tuple(inspect.signature(Problem).parameters)


def _entries(value: object, key: str, most: int) -> Keys:
    """The tables under `key`, of which there must be from one to `most`."""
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
    if isinstance(value, list | tuple) and len(value) == 2:  # a stock's least and most
        return [_plain(entry) for entry in value]
    if value is None or isinstance(value, str | list) or callable(value):
        return value
    return float(value) if math.isfinite(value) else str(float(value))
