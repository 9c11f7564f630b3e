"""The tables `[state]`, `[regime]`, `[cost]` and `[correlation]` of a problem, checked and compiled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dswitch.errors import InputError
from dswitch.inputs import keys
from dswitch.problem.coefficients import Coefficient
from dswitch.problem.names import Names

_ROUND_OFF = 1e-10  # by which an eigenvalue of a correlation matrix may fall below 0
_INVOLVED = 1e-6  # the least share of a state in an eigenvector for a message to name it


@dataclass(frozen=True)
class State:
    """One component of the process. Its drift and volatility belong to the regimes."""

    name: str
    initial: float
    log: bool  # declared to be stepped in logarithms
    low: float  # the limits at which it is held, or -inf and inf
    high: float

    def allows(self, x: np.ndarray, is_logged: bool) -> np.ndarray:
        """Which of these values it can take."""
        is_high_enough = x > 0 if is_logged and self.low <= 0 else x >= self.low
        return np.asarray(np.isfinite(x) & is_high_enough & (x <= self.high))

    def allowed(self, is_logged: bool) -> str:
        """Its possible values, in words that follow "It must be"."""
        rules = ["finite"]
        if is_logged and self.low <= 0:
            rules.append("above 0")
        elif self.low > -math.inf:
            rules.append(f"at least {self.low:g}")
        if self.high < math.inf:
            rules.append(f"at most {self.high:g}")
        return " and ".join(rules)


@dataclass(frozen=True)
class Regime:
    """One way of operating: what it earns, and how the states move meanwhile."""

    name: str
    profit: Coefficient  # per unit of time
    terminal: Coefficient  # the gain at the horizon
    drift: tuple[Coefficient, ...]  # by state
    volatility: tuple[Coefficient, ...]
    min_stay: float  # the time for which it is kept after a switch into it


def read_state(names: Names, name: str, table: object) -> State:
    """The state that `[state.NAME]` declares."""
    key = f"state.{name}"
    entry = keys.table(table, key, ("initial", "drift", "volatility", "scale", "min", "max"))
    if "initial" not in entry:
        raise InputError(f"{key}.initial is missing. Give the state's value at time 0.")
    initial = names.number(entry["initial"], f"{key}.initial")
    low = names.number(entry.get("min", -math.inf), f"{key}.min", finite=False)
    high = names.number(entry.get("max", math.inf), f"{key}.max", finite=False)
    log = keys.choice(entry.get("scale", "linear"), f"{key}.scale", ("linear", "log")) == "log"
    if log and initial <= 0:
        raise InputError(
            f'{key}.initial is {initial:g}, but a state with scale = "log" must be positive. '
            "Start it above zero, or remove the scale."
        )
    if not low < high:
        raise InputError(f"{key}.min ({low:g}) must be below {key}.max ({high:g}).")
    if not low <= initial <= high:
        raise InputError(f"{key}.initial ({initial:g}) must lie between min ({low:g}) and max ({high:g}).")
    return State(name, initial, log, low, high)


def read_regimes(names: Names, regimes: keys.Keys, states: keys.Keys) -> tuple[Regime, ...]:
    """The regimes, each with the states' own drifts and volatilities where it does not replace them."""
    motion = {
        part: {
            name: names.compile(entry.get(part, 0), f"state.{name}.{part}") for name, entry in states.items()
        }
        for part in ("drift", "volatility")
    }
    return tuple(_read_regime(names, name, table, motion) for name, table in regimes.items())


def _read_regime(names: Names, name: str, table: object, motion: dict[str, dict[str, Coefficient]]) -> Regime:
    key = f"regime.{name}"
    if name in ("default", ""):
        raise InputError(f"{key}: the name '{name}' is reserved. Choose another.")
    entry = keys.table(table, key, ("profit", "terminal", "drift", "volatility", "min_stay", "move"))

    def by_state(part: str) -> tuple[Coefficient, ...]:
        sources = keys.table(entry.get(part), f"{key}.{part}", motion[part], "state")
        own = {state: names.compile(source, f"{key}.{part}.{state}") for state, source in sources.items()}
        return tuple((motion[part] | own).values())

    min_stay = names.number(entry.get("min_stay", 0), f"{key}.min_stay", finite=False)
    if min_stay < 0:
        raise InputError(f"{key}.min_stay is {min_stay:g}, but a length of time cannot be negative.")
    profit = names.compile(entry.get("profit", 0), f"{key}.profit")
    terminal = names.compile(entry.get("terminal", 0), f"{key}.terminal")
    return Regime(name, profit, terminal, by_state("drift"), by_state("volatility"), min_stay)


def read_costs(names: Names, table: object, regimes: Sequence[str]) -> dict[tuple[int, int], Coefficient]:
    """The cost of each permitted switch, by the indices of the regimes that it leaves and enters."""
    listed = {
        (origin, target): names.compile(source, f"cost.{origin}.{target}")
        for (origin, target), source in keys.pairs(table, "cost", regimes, "regime").items()
    }
    for (origin, target), cost in listed.items():
        if origin == target and cost.constant != 0:
            raise InputError(f"{cost.key}: staying in a regime is free. Put running costs in its profit.")
    default = names.compile(keys.table(table, "cost").get("default", math.inf), "cost.default")
    costs = {}
    for i, origin in enumerate(regimes):
        for j, target in enumerate(regimes):
            cost = listed.get((origin, target), default)
            if i != j and cost.constant != math.inf:
                costs[i, j] = cost
    return costs


def read_correlation(
    names: Names, table: object, states: Sequence[str], regimes: Sequence[Regime]
) -> np.ndarray:
    """The correlation matrix of the states' noises. A state that has no noise is correlated with none."""

    def correlation(source: object, key: str) -> float:
        value = names.number(source, key)
        if abs(value) > 1:
            raise InputError(f"{key} is {value:g}, but a correlation lies between -1 and 1.")
        return value

    listed = {
        (a, b): correlation(source, f"correlation.{a}.{b}")
        for (a, b), source in keys.pairs(table, "correlation", states, "state").items()
    }
    default = correlation(keys.table(table, "correlation").get("default", 0), "correlation.default")
    matrix = np.full((len(states), len(states)), default)
    axis = {name: index for index, name in enumerate(states)}
    for (a, b), value in listed.items():
        if a == b and value != 1:
            raise InputError(f"correlation.{a}.{a}: a state's correlation with itself is 1. Remove it.")
        if listed.get((b, a), value) != value:
            raise InputError(f"correlation.{a}.{b} and correlation.{b}.{a} disagree. Keep one.")
        matrix[axis[a], axis[b]] = matrix[axis[b], axis[a]] = value
    noiseless = [all(regime.volatility[a].constant == 0 for regime in regimes) for a in axis.values()]
    matrix[noiseless] = matrix[:, noiseless] = 0
    np.fill_diagonal(matrix, 1)
    _check_semidefinite(matrix, states)
    return matrix


def _check_semidefinite(matrix: np.ndarray, states: Sequence[str]) -> None:
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -_ROUND_OFF:
        involved = [name for name, share in zip(states, vectors[:, 0], strict=True) if abs(share) > _INVOLVED]
        raise InputError(
            f"correlation: no noises can have these correlations between {', '.join(involved)}. The matrix "
            f"is not positive semidefinite (smallest eigenvalue {values[0]:.3g}). Move them towards 0."
        )
