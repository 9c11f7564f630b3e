"""Is `initial_error` honest? Solve a seeded family of problems whose values are known independently.

python scripts/honesty.py [problems] [seed] [tree]

With `tree`, they have many states, and are solved by the marginal method.
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import contracts
import hard_problems
import jump_problems
import numpy as np
import tree_problems
from references import finite_differences, paper_form
from scipy import integrate, stats

import dswitch

Case = tuple[dswitch.Problem, np.ndarray]
Random = np.random.Generator


def perpetual(rng: Random) -> Case:
    """The paper's problem from anywhere, and often from just beside a threshold."""
    form = paper_form()
    x = rng.choice([form.down, form.up, form.floor, 1.0]) * np.exp(rng.normal(0, 0.2))
    return dswitch.load("paper", {"state.x.initial": x, "horizon": rng.uniform(0.3, 2)}), form.value(x)


def _plant(
    rng: Random, unit: float, profit: str, state: dict[str, Any], **keys: Any
) -> tuple[dswitch.Problem, np.ndarray]:
    """Two regimes with random costs: the problem, and its cost matrix."""
    start, stop = unit * rng.uniform(0.02, 0.3, 2)
    regimes, costs = {"off": {}, "on": {"profit": profit}}, {"off": {"on": start}, "on": {"off": stop}}
    return dswitch.Problem(state=state, regime=regimes, cost=costs, **keys), np.array(
        [[0, start], [stop, 0]]
    )[..., None]


def _reference(
    problem: Any,
    x: np.ndarray,
    x0: float,
    drift: Any,
    volatility: Any,
    profit: Any,
    cost: np.ndarray,
    steps: int = 2000,
) -> np.ndarray:
    values = finite_differences(
        x, [drift] * 2, [volatility] * 2, [lambda t, x: 0.0, profit], np.zeros((2, len(x))), cost,
        problem.horizon, problem.discount, problem.decisions, steps,
    )  # fmt: skip
    return np.array([np.interp(x0, x, v) for v in values])


def _decisions(rng: Random) -> int | None:
    return [None, 4, 12, 52][rng.integers(4)]


def _reverting(
    rng: Random, speed: float, horizon: float, jumps: bool = False, seasonal: bool = False
) -> Case:
    """In units of price and of time that range over many orders of magnitude."""
    unit, year, spread = 10.0 ** rng.integers(-4, 7), 10.0 ** rng.integers(-1, 4), rng.uniform(0.5, 2)
    mean, k, strike, x0 = (
        50 * unit,
        speed / year,
        unit * (50 + rng.normal(0, 0.5)),
        unit * (50 + rng.normal(0, spread)),
    )
    sigma, swing = spread * unit * np.sqrt(2 * k), seasonal * unit
    text = (
        f"where(x > {strike}, {unit}, {-unit * 0.7})"
        if jumps
        else f"(x - {strike} + {swing} * sin(7 * t / {year}))"
    )

    def profit(t: float, x: Any) -> Any:
        return (
            np.where(x > strike, unit, -0.7 * unit) if jumps else x - strike + swing * np.sin(7 * t / year)
        ) / year

    state = {"x": {"initial": x0, "drift": f"{k} * ({mean} - x)", "volatility": sigma}}
    keys = {"horizon": horizon * year, "discount": 0.05 / year, "decisions": _decisions(rng)}
    problem, cost = _plant(
        rng,
        unit / max(speed, 1),
        f"{text} / {year}".replace(" + 0.0 * sin(7 * t / " + f"{year})", ""),
        state,
        **keys,
    )
    x = x0 + spread * unit * np.linspace(-9, 9, 2401)
    steps = max(2000, round(200 * speed * horizon))
    return problem, _reference(problem, x, x0, lambda x: k * (mean - x), lambda x: sigma, profit, cost, steps)


def rescaled(rng: Random) -> Case:
    return _reverting(rng, rng.uniform(0.5, 4), rng.uniform(0.5, 2), seasonal=rng.random() < 0.5)


def strong_reversion(rng: Random) -> Case:
    return _reverting(rng, rng.uniform(10, 25), rng.uniform(4, 8))


def jumping_profit(rng: Random) -> Case:
    return _reverting(rng, rng.uniform(0.5, 4), rng.uniform(0.5, 2), jumps=True)


def square_root(rng: Random) -> Case:
    """The Feller ratio is below 1 in about half of these, so that the state reaches 0."""
    k, mean, x0, strike = rng.uniform(0.5, 3), 1.0, rng.choice([0.02, 0.5, 1.3]), rng.uniform(0.5, 1.2)
    sigma = np.sqrt(2 * k * mean / rng.uniform(0.5, 1.6))
    state = {
        "x": {"initial": x0, "drift": f"{k} * ({mean} - x)", "volatility": f"{sigma} * sqrt(x)", "min": 0}
    }
    problem, cost = _plant(
        rng, 0.5, f"x - {strike}", state, horizon=rng.uniform(0.5, 3), decisions=_decisions(rng)
    )
    x = np.linspace(0, 1, 3001) ** 2 * 40
    return problem, _reference(
        problem, x, x0, lambda x: k * (mean - x), lambda x: sigma * np.sqrt(x), lambda t, x: x - strike, cost
    )


def controlled(rng: Random) -> Case:
    """The regime sets both drift and volatility."""
    mu, sigma, upkeep = rng.uniform(-0.2, 0.2, 2), rng.uniform(0.15, 0.5, 2), rng.uniform(0, 0.3)
    mu.sort()
    regimes = {
        name: {
            "drift": {"x": f"{mu[i]} * x"},
            "volatility": {"x": f"{sigma[i]} * x"},
            "profit": f"sqrt(x) - {i * upkeep}",
            "terminal": "min(x, 2)",
        }
        for i, name in enumerate(("slow", "fast"))
    }
    keys = {"horizon": rng.uniform(1, 4), "discount": 0.1, "decisions": _decisions(rng)}
    problem = dswitch.Problem(state={"x": {"initial": 1.0}}, regime=regimes, cost={"default": 0.03}, **keys)
    y = np.linspace(-7, 7, 4001)
    values = finite_differences(
        y,
        [lambda y, i=i: mu[i] - sigma[i] ** 2 / 2 for i in (0, 1)],
        [lambda y, i=i: sigma[i] for i in (0, 1)],
        [lambda t, y, i=i: np.exp(y / 2) - i * upkeep for i in (0, 1)],
        np.array([np.minimum(np.exp(y), 2)] * 2),
        0.03 * (1 - np.eye(2))[..., None],
        keys["horizon"],
        0.1,
        keys["decisions"],
        2000,
    )
    return problem, values[:, 2000]


def stopping(rng: Random) -> Case:
    """An American or Bermudan put."""
    strike, sigma, rate, decisions = (
        10.0 ** rng.uniform(-2, 4),
        rng.uniform(0.15, 0.6),
        rng.uniform(0.02, 0.1),
        _decisions(rng),
    )
    state = {
        "s": {"initial": strike * rng.uniform(0.7, 1.2), "drift": f"{rate} * s", "volatility": f"{sigma} * s"}
    }
    horizon, costs = rng.uniform(0.25, 3), {"live": {"done": f"-max({strike} - s, 0)"}}
    problem = dswitch.Problem(
        horizon=horizon,
        discount=rate,
        decisions=decisions,
        state=state,
        regime={"live": {}, "done": {}},
        cost=costs,
    )
    y = np.log(state["s"]["initial"]) + sigma * np.sqrt(horizon) * np.linspace(-7, 7, 4001)
    cost = np.zeros((2, 2, len(y)))
    cost[0, 1], cost[1, 0] = -np.maximum(strike - np.exp(y), 0), np.inf
    motion = ([lambda y: rate - sigma**2 / 2] * 2, [lambda y: sigma] * 2, [lambda t, y: 0.0] * 2)
    return problem, finite_differences(
        y, *motion, np.zeros((2, len(y))), cost, horizon, rate, decisions, 3000
    )[:, 2000]


def spread(rng: Random) -> Case:
    """Two correlated states whose difference is itself mean-reverting."""
    k, (a, b), rho, strike = (
        rng.uniform(0.5, 4),
        rng.uniform(0.5, 2, 2),
        rng.uniform(-0.7, 0.9),
        rng.normal(0, 0.2),
    )
    state = {
        name: {"initial": x0, "drift": f"-{k} * {name}", "volatility": s}
        for name, x0, s in (("p", 0.3, a), ("g", 0.1, b))
    }
    problem, cost = _plant(
        rng,
        0.3,
        f"p - g - {strike}",
        state,
        horizon=1.0,
        decisions=_decisions(rng),
        correlation={"default": rho},
    )
    sigma = np.sqrt(a * a + b * b - 2 * rho * a * b)
    x = 0.2 + sigma / np.sqrt(2 * k) * np.linspace(-9, 9, 2401)
    return problem, _reference(
        problem, x, 0.2, lambda x: -k * x, lambda x: sigma, lambda t, x: x - strike, cost
    )


def costless(rng: Random) -> Case:
    """With no costs, a plant is a strip of calls."""
    sigma, strike, horizon = rng.uniform(0.2, 0.9), rng.uniform(0.8, 1.3), rng.uniform(0.5, 5)
    state, regimes = (
        {"s": {"initial": 1.0, "volatility": f"{sigma} * s"}},
        {"off": {}, "on": {"profit": f"s - {strike}"}},
    )

    def call(t: float) -> float:
        d = -np.log(strike) / (s := sigma * np.sqrt(t)) + s / 2
        return float(np.exp(-0.05 * t) * (stats.norm.cdf(d) - strike * stats.norm.cdf(d - s)))

    problem = dswitch.Problem(
        horizon=horizon, discount=0.05, state=state, regime=regimes, cost={"default": 0}
    )
    return problem, np.full(2, integrate.quad(call, 0, horizon, epsabs=1e-12)[0])


EASY_KINDS: list[Callable[[Random], Case]] = [
    perpetual,
    rescaled,
    strong_reversion,
    jumping_profit,
    square_root,
    controlled,
    stopping,
    spread,
    costless,
]
KINDS = EASY_KINDS + hard_problems.KINDS + jump_problems.KINDS + contracts.KINDS
BUDGET = 2e9  # so that a problem which cannot meet its tolerance says so within seconds


class Trial(NamedTuple):
    kind: str
    tolerance: float
    error: float  # both relative to the largest value
    estimate: float
    warned: bool
    seconds: float

    @property
    def is_silent_miss(self) -> bool:
        """Over the tolerance, unless a warning said so and the estimate covers the error."""
        return self.error > self.tolerance and not (self.warned and self.error <= self.estimate)


def trial(number: int, seed: int = 0, tree: bool = False) -> Trial:
    kinds, tolerances = (tree_problems.KINDS, tree_problems.TOLERANCES) if tree else (KINDS, (1e-3, 1e-4))
    kind, tolerance = kinds[number % len(kinds)], tolerances[number // len(kinds) % 2]
    problem, exact = kind(np.random.default_rng([seed, number]))
    began, scale = time.process_time(), np.abs(exact).max()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        lattice = dswitch.Markovian(tolerance=tolerance, save=2, budget=BUDGET)
        method = dswitch.Marginal(tolerance=tolerance, seed=number) if tree else lattice
        result = dswitch.solve(problem, method, progress=False)
    error = np.abs(result.initial_value.values - exact).max() / scale
    estimate = float(result.initial_error.max()) / scale
    warned = "was not met" in result.attrs.get("warning", "")
    return Trial(kind.__name__, tolerance, error, estimate, warned, time.process_time() - began)


def main(count: int = 100, seed: int = 0, *, tree: bool = False) -> int:
    trials = []
    for number in range(count):
        trials.append(t := trial(number, seed, tree))
        notes = {"SILENT MISS": t.is_silent_miss, "not covered": t.error > t.estimate, "warned": t.warned}
        print(
            f"{number:3} {t.kind:20} asked {t.tolerance:.0e}  estimated {t.estimate:.1e}  true "
            f"{t.error:.1e} {t.seconds:6.2f} s  {', '.join(note for note, holds in notes.items() if holds)}",
            flush=True,
        )
    misses, covered = sum(t.is_silent_miss for t in trials), np.mean([t.error <= t.estimate for t in trials])
    within, warned = np.mean([t.error <= t.tolerance for t in trials]), np.mean([t.warned for t in trials])
    print(f"Silent misses: {misses}. Within the estimate: {covered:.1%}.")
    print(f"Within the tolerance: {within:.1%}. Warned: {warned:.1%}.")
    return int(misses > 0 or covered < 0.95)


if __name__ == "__main__":
    numbers = [int(word) for word in sys.argv[1:] if word != "tree"]
    sys.exit(main(*numbers, tree="tree" in sys.argv))
