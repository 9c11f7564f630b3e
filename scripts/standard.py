"""Standard problems from the literature, with their values, for the benchmarks and the tests."""

from typing import Any, NamedTuple

import dswitch


class Case(NamedTuple):
    problem: dswitch.Problem
    value: dict[str, float]

    def error(self, found: dict[str, float]) -> float:
        """The largest error, relative to the largest value."""
        return max(abs(found[name] - v) for name, v in self.value.items()) / max(
            map(abs, self.value.values())
        )


def _lognormal(name: str, initial: float, growth: str, volatility: float) -> dict[str, Any]:
    return {
        "initial": initial,
        "drift": f"{name} * ({growth})",
        "volatility": f"{volatility} * {name}",
        "scale": "log",
    }


def _option(states: dict[str, Any], payoff: str, **keys: Any) -> dswitch.Problem:
    regimes, costs = {"holding": {}, "exercised": {}}, {"holding": {"exercised": f"-max({payoff}, 0)"}}
    return dswitch.Problem(state=states, regime=regimes, cost=costs, **keys)


def paper() -> Case:
    return Case(dswitch.load("paper"), {"one": 2.625053827, "two": 2.128459283})


def put() -> Case:
    """Longstaff and Schwartz (2001) print 4.478; the further digits are from fine finite differences."""
    state = {"s": _lognormal("s", 36.0, "0.06", 0.2)}
    return Case(_option(state, "40 - s", horizon=1.0, discount=0.06, decisions=50), {"holding": 4.477811})


def max_call(assets: int) -> Case:
    """For 5 and 10 assets, within the intervals of Becker, Cheridito and Jentzen (2019)."""
    states = {f"s{i}": _lognormal(f"s{i}", 100.0, "-0.05", 0.2) for i in range(assets)}
    problem = _option(states, f"max({', '.join(states)}) - 100", horizon=3.0, discount=0.05, decisions=9)
    known = {2: 13.9016, 5: 26.156, 10: 38.334}
    return Case(problem, {"holding": known[assets]} if assets in known else {})


def tolling(fuels: int, reduced: bool = False) -> Case:
    """A plant with three levels that burns the geometric mean of some fuels.

    That mean is a mean-reverting price itself, so the `reduced` problem has two states and the same value.
    """
    share = (0.49 + 0.51 / fuels) ** 0.5  # of one fuel's volatility, that the mean has
    names = ["gas0"] if reduced else [f"gas{i}" for i in range(fuels)]
    states = {"power": _lognormal("power", 10.0, "2 * log(10 / power)", 0.8)}
    for name in names:
        growth = f"log(10 / {name}) + {0.08 * (share**2 - 1) * reduced}"
        states[name] = _lognormal(name, 10.0, growth, 0.4 * (share if reduced else 1))
    problem = dswitch.Problem(
        horizon=0.5,
        decisions=100,
        state=states,
        define={"gas": "gas0" if len(names) == 1 else f"({' * '.join(names)}) ^ (1 / {fuels})"},
        correlation={"default": 0.49, "power": dict.fromkeys(names, 0.7 / (share if reduced else 1))},
        regime={
            "off": {},
            "half": {"profit": "10 * (power - gas)"},
            "full": {"profit": "20 * (power - 1.1 * gas)"},
        },
        cost={"default": 0.25, "off": {"full": 0.45}, "full": {"off": 0.45}},
    )
    known = {1: (4.18450, 4.16560, 3.91560), 2: (3.7674, 3.7473, 3.4973), 9: (3.4177, 3.3963, 3.1463)}
    return Case(problem, dict(zip(("off", "half", "full"), known.get(fuels, ()), strict=False)))


def swing() -> Case:
    """Up to 10 of 30 daily purchases at a fixed price. The value is by convolution on a fine grid."""
    problem = dswitch.Problem(
        horizon=31 / 365,
        decisions=31,
        discount=0.05,
        state={"s": _lognormal("s", 30.0, "-0.05", 0.6)},
        stock={"rights": {"initial": 10, "max": 10, "move": ["where(t > 0, -1, 0)", 0], "sell": "s - 30"}},
    )
    return Case(problem, {"run": 18.364763})


def spike_swing() -> Case:
    """Up to 3 of 12 monthly puts under Kluge's model, with the figures of QuantLib's own tests."""
    sell = "30 - exp(x + y)"
    problem = dswitch.Problem(
        horizon=13 / 12,
        decisions=13,
        discount=0.1,
        state={
            "x": {"initial": 3.0, "drift": "3 - x", "volatility": 2.0},
            "y": {"initial": 0.0, "drift": "-5 * y"},
        },
        jump={"spike": {"rate": 1, "draw": "exponential", "to": {"y": "y + 0.5 * spike"}}},
        stock={"rights": {"initial": 3, "max": 3, "move": ["where(t > 0, -1, 0)", 0], "sell": sell}},
    )
    return Case(problem, {"run": 41.367})


def gas_store() -> Case:
    """A seasonal store under ten factors. They add up to two, and a fine lattice on those gives the value."""
    volatilities = {30: (0.3, 0.4, 0.5, 0.6, 0.7), 1.5: (0.1, 0.12, 0.15, 0.2, 0.25)}
    factors = [(speed, volatility) for speed, own in volatilities.items() for volatility in own]
    states = {
        f"x{i}": {"initial": 0, "drift": f"-{speed} * x{i}", "volatility": volatility}
        for i, (speed, volatility) in enumerate(factors)
    }
    stock = {
        "initial": 0,
        "max": 100,
        "final": 0,
        "move": [-2, 1],
        "buy": "1.01 * price + 0.1",
        "sell": "price - 0.1",
    }
    problem = dswitch.Problem(
        horizon=1.0,
        decisions=365,
        discount=0.03,
        define={"price": f"(30 - 4 * sin(2 * pi * t)) * exp({' + '.join(states)})"},
        state=states,
        stock={"gas": stock},
    )
    return Case(problem, {"run": 1575.5})


def battery() -> dswitch.Problem:
    """1 MW and 4 MWh, traded each hour for a year."""
    shape = "60 + 20 * cos(2 * pi * t / 8760) - 18 * cos(4 * pi * (t - 2) / 24) - 10 * cos(2 * pi * t / 24)"
    stock = {
        "initial": 2,
        "max": 4,
        "final": [2, 4],
        "move": [-1, 0.9],
        "buy": "price / 0.9",
        "sell": "0.95 * price - 3",
    }
    return dswitch.Problem(
        horizon=8760,
        decisions=8760,
        define={"price": f"{shape} + x"},
        state={"x": {"initial": 0.0, "drift": "-0.08 * x", "volatility": 11.0}},
        stock={"charge": stock},
    )


def take_or_pay() -> Case:
    """0 to 6 a day for 31 days, and 140 to 200 in all (Lemaire, Pagès and Yeo), valued on a fine grid."""
    price = "20 * exp(0.7 * x - 0.49 * (1 - exp(-8 * t)) / 16)"
    stock = {
        "initial": 0,
        "max": 200,
        "final": [140, 200],
        "move": [0, "where(t > 0, 6, 0)"],
        "buy": f"20 - {price}",
    }
    state = {"x": {"initial": 0.0, "drift": "-4 * x", "volatility": 1.0}}
    return Case(
        dswitch.Problem(horizon=32 / 365, decisions=32, state=state, stock={"taken": stock}), {"run": 65.324}
    )
