"""Problems of many states for `honesty.py`, whose values are known because they reduce to one or two.

The tree is given the many states and nothing about the reduction. The few states go to a fine lattice, or
to a closed form.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import standard
from scipy import integrate, stats

import dswitch

Case = tuple[dswitch.Problem, np.ndarray]
Random = np.random.Generator


def _value(problem: dswitch.Problem, tolerance: float = 1e-4) -> np.ndarray:
    method = dswitch.Markovian(tolerance=tolerance, save=2)
    return np.asarray(dswitch.solve(problem, method, progress=False).initial_value.values)


def _price(name: str, growth: float, volatility: float) -> dict[str, Any]:
    return {"initial": 100.0, "drift": f"{growth} * {name}", "volatility": f"{volatility} * {name}"}


def _option(states: dict[str, Any], payoff: str, **keys: Any) -> dswitch.Problem:
    costs = {"holding": {"exercised": f"-max({payoff}, 0)"}}
    return dswitch.Problem(state=states, regime={"holding": {}, "exercised": {}}, cost=costs, **keys)


def _plants(rng: Random, **keys: Any) -> Callable[[dict[str, Any], str], dswitch.Problem]:
    """A maker of two-regime problems from their states and profit, all with the same random costs."""
    start, stop = rng.uniform(0.02, 0.15, 2)
    keys |= {"horizon": 1.0, "discount": 0.05, "cost": {"off": {"on": start}, "on": {"off": stop}}}
    return lambda states, profit: dswitch.Problem(
        state=states, regime={"off": {}, "on": {"profit": profit}}, **keys
    )


def _factors(name: str, speed: float, volatilities: np.ndarray) -> dict[str, Any]:
    return {
        f"{name}{i}": {"initial": 0.0, "drift": f"-{speed} * {name}{i}", "volatility": volatility}
        for i, volatility in enumerate(volatilities.tolist())
    }


def geometric_basket(rng: Random) -> Case:
    """A Bermudan put on the geometric mean of correlated prices, which is lognormal itself."""
    d, correlation, strike = int(rng.integers(4, 25)), rng.uniform(0, 0.7), rng.uniform(95, 110)
    own, keys = rng.uniform(0.15, 0.5, d), {"horizon": 1.0, "discount": 0.06, "decisions": 12}
    variance = (correlation * own.sum() ** 2 + (1 - correlation) * (own**2).sum()) / d**2
    states = {f"s{i}": _price(f"s{i}", 0.06, own[i]) for i in range(d)}
    many = _option(
        states, f"{strike} - ({' * '.join(states)}) ^ (1 / {d})", correlation={"default": correlation}, **keys
    )
    mean = _price("s", 0.06 + (variance - (own**2).mean()) / 2, variance**0.5)
    return many, _value(_option({"s": mean}, f"{strike} - s", **keys))


def best_of_many(rng: Random) -> Case:
    """A call on the best of independent prices with no dividends, which is never worth exercising early."""
    d, strike = int(rng.integers(4, 40)), rng.uniform(90, 130)
    own = rng.uniform(0.2, rng.choice([0.2, 0.4]), d)
    states = {f"s{i}": _price(f"s{i}", 0.05, own[i]) for i in range(d)}
    problem = _option(states, f"max({', '.join(states)}) - {strike}", horizon=1.0, discount=0.05, decisions=6)

    def chance_above(x: float) -> float:
        return float(1 - stats.norm.cdf((np.log(x / 100) - 0.05) / own + own / 2).prod())

    return problem, np.array([np.exp(-0.05) * integrate.quad(chance_above, strike, 3000, limit=200)[0], 0])


def two_speeds(rng: Random) -> Case:
    """A plant that earns an index of slow and of fast factors. Each kind adds up to one factor."""
    plant, states, few, terms = _plants(rng, decisions=int(rng.integers(8, 25))), {}, {}, []
    for name, speed in (("slow", rng.uniform(0.3, 2)), ("fast", rng.uniform(6, 20))):
        weights = rng.uniform(-1, 1, int(rng.integers(3, 12)))
        own = rng.uniform(0.3, 1, len(weights)) * speed**0.5
        states |= _factors(name, speed, own)
        few |= _factors(name, speed, np.array([np.linalg.norm(weights * own)]))
        terms += [f"{weight} * {name}{i}" for i, weight in enumerate(weights)]
    return plant(states, " + ".join(terms)), _value(plant(few, "slow0 + fast0"))


def hidden_drivers(rng: Random) -> Case:
    """The profit shows one state, which reverts to the sum of many that it does not show."""
    plant, own = _plants(rng, decisions=12), rng.uniform(0.2, 0.6, int(rng.integers(4, 12)))

    def problem(drivers: dict[str, Any]) -> dswitch.Problem:
        shown = {"initial": 0.0, "drift": f"3 * ({' + '.join(drivers)} - x)", "volatility": 0.8}
        return plant({"x": shown} | drivers, "x")

    few = _factors("z", 1.0, np.array([np.linalg.norm(own)]))
    return problem(_factors("z", 1.0, own)), _value(problem(few))


def many_fuels(rng: Random) -> Case:
    """A plant that burns the geometric mean of its fuels."""
    fuels, keys = int(rng.integers(3, 16)), {"decisions": int(rng.integers(10, 40))}
    many, few = (standard.tolling(fuels, reduced).problem.replace(keys) for reduced in (False, True))
    return many, _value(few)


def square_roots(rng: Random) -> Case:
    """Independent square-root processes of one speed and volatility add up to another. None is Gaussian."""
    plant, means = _plants(rng, decisions=10), rng.uniform(0.3, 0.8, int(rng.integers(4, 7)))

    def state(name: str, mean: float) -> dict[str, Any]:
        return {"initial": mean, "drift": f"1.5 * ({mean} - {name})", "volatility": f"0.6 * sqrt({name})"}

    states, total = {f"v{i}": state(f"v{i}", mean) for i, mean in enumerate(means)}, means.sum()
    many = plant(states, f"{' + '.join(states)} - {total}")
    return many, _value(plant({"v": state("v", total)}, f"v - {total}"), 3e-4)


def free_switching(rng: Random) -> Case:
    """A plant that may switch at any time, on a sum of like factors."""
    plant, own, speed = _plants(rng), rng.uniform(0.3, 1, int(rng.integers(4, 10))), rng.uniform(0.5, 3)
    states = _factors("x", speed, own)
    few = _factors("x", speed, np.array([np.linalg.norm(own)]))
    return plant(states, " + ".join(states)), _value(plant(few, "x0"), 3e-4)


KINDS: list[Callable[[Random], Case]] = [
    geometric_basket,
    best_of_many,
    two_speeds,
    hidden_drivers,
    many_fuels,
    square_roots,
    free_switching,
]
TOLERANCES = (1e-2, 3e-3)
