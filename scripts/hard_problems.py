"""Random problems that a lattice can get wrong without noticing, with values from closed forms.

Each has something that fits between points or between steps, or an error of an unusual order.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from references import finite_differences
from scipy import integrate, stats

import dswitch

Case = tuple[dswitch.Problem, np.ndarray]
Random = np.random.Generator


class Market(NamedTuple):
    """A geometric Brownian motion `s` that grows at the discount rate."""

    spot: float
    rate: float
    sigma: float
    horizon: float

    @classmethod
    def draw(cls, rng: Random) -> "Market":
        return cls(10 ** rng.uniform(-1, 3), rng.uniform(0, 0.08), rng.uniform(0.1, 0.5), rng.uniform(0.3, 2))

    @property
    def growth(self) -> float:
        """Of the logarithm."""
        return self.rate - self.sigma**2 / 2

    def at(self, deviations: float) -> float:
        return float(self.spot * np.exp(deviations * self.sigma * np.sqrt(self.horizon)))

    def law(self, t: float) -> Any:
        return stats.lognorm(self.sigma * np.sqrt(t), scale=self.spot * np.exp(self.growth * t))

    def call(self, strike: float, t: float) -> float:
        width = self.sigma * np.sqrt(t)
        d = (np.log(self.spot / strike) + self.rate * t) / width + width / 2
        return self.spot * stats.norm.cdf(d) - strike * np.exp(-self.rate * t) * stats.norm.cdf(d - width)

    def touch(self, barrier: float) -> float:
        """The value of 1, paid when the barrier is first reached."""
        gap, width = abs(np.log(barrier / self.spot)), self.sigma * np.sqrt(self.horizon)
        towards = self.growth * np.sign(barrier - self.spot)
        speed = np.sqrt(towards**2 + 2 * self.rate * self.sigma**2)
        return sum(
            np.exp(gap * (towards - side * speed) / self.sigma**2)
            * stats.norm.cdf((side * speed * self.horizon - gap) / width)
            for side in (1, -1)
        )

    def problem(self, **keys: Any) -> dswitch.Problem:
        state = {"initial": self.spot, "drift": f"{self.rate} * s", "volatility": f"{self.sigma} * s"}
        return dswitch.Problem(
            **{"horizon": self.horizon, "discount": self.rate, "state": {"s": state}} | keys
        )

    def option(self, cost: Any, value: float, **keys: Any) -> Case:
        regimes, costs = {"live": {}, "done": {}}, {"live": {"done": cost}}
        return self.problem(regime=regimes, cost=costs, **keys), np.array([value, 0])


def _integral(function: Callable[[float], float], *ends: float) -> float:
    pairs = itertools.pairwise(ends)
    return sum(integrate.quad(function, a, b, epsabs=0, epsrel=1e-10, limit=200)[0] for a, b in pairs)


def narrow_payoff(rng: Random) -> Case:
    """A range, a tent or a bell, from 0.001 to 0.1 deviations wide, perhaps on top of a call."""
    market = Market.draw(rng)
    centre = market.at(rng.uniform(-1.5, 1.5))
    half = centre * (market.at(10 ** rng.uniform(-3.3, -1.3)) / market.spot - 1)
    low, high = centre - half, centre + half
    shapes = [
        (f"({low} < s and s < {high})", lambda s: (low < s) & (s < high)),
        (f"(abs(s - {centre}) <= {half})", lambda s: np.abs(s - centre) <= half),
        (f"max(1 - abs(s - {centre}) / {half}, 0)", lambda s: np.maximum(1 - np.abs(s - centre) / half, 0)),
        (f"exp(-((s - {centre}) / {half})^2)", lambda s: np.exp(-(((s - centre) / half) ** 2))),
    ]
    text, shape = shapes[rng.integers(len(shapes))]
    height, calls, density = centre**2 / half / 20, float(rng.integers(2)), market.law(market.horizon).pdf
    ends = centre + half * np.array([-7, -1, 0, 1, 7])
    value = height * np.exp(-market.rate * market.horizon) * _integral(lambda s: shape(s) * density(s), *ends)
    payoff: Any = f"{height} * {text} + {calls} * max(s - {market.spot}, 0)"
    if rng.random() < 0.3:
        payoff = lambda s: height * shape(s) + calls * np.maximum(s - market.spot, 0)  # noqa: E731
    problem = market.problem(regime={"live": {"terminal": payoff}}, decisions=[1, 5, None][rng.integers(3)])
    return problem, np.array([value + calls * market.call(market.spot, market.horizon)])


def narrow_in_two_states(rng: Random) -> Case:
    """A small box, or a thin strip along the diagonal."""
    (a, b), (wide, tall) = rng.uniform(-1, 1, 2), 10 ** rng.uniform(-2.5, -1, 2)
    sigma, rho = rng.uniform(0.5, 1.5, 2), 0.0
    if rng.random() < 0.5:
        payoff = f"({a} < x < {a + wide}) * ({b} < y < {b + tall})"
        value = np.diff(stats.norm(0, sigma).cdf([[a, b], [a + wide, b + tall]]), axis=0).prod()
    else:
        payoff, rho = f"{a} < x - y < {a + wide}", rng.uniform(-0.6, 0.6)
        value = np.diff(stats.norm(0, np.sqrt(sigma @ sigma - 2 * rho * sigma.prod())).cdf([a, a + wide]))[0]
    states = {name: {"initial": 0, "volatility": s} for name, s in zip("xy", sigma, strict=True)}
    keys = {"correlation": {"default": rho}, "decisions": 1}
    return dswitch.Problem(horizon=1, state=states, regime={"live": {"terminal": payoff}}, **keys), np.array(
        [value]
    )


def narrow_profit(rng: Random) -> Case:
    """A profit that is earned only in a narrow band. A plant with no costs avoids the loss outside it."""
    market = Market.draw(rng)
    low = market.at(rng.choice([-1, 1]) * rng.uniform(0.3, 1.2))
    high = low * market.at(10 ** rng.uniform(-1.7, -0.7)) / market.spot
    value = _integral(
        lambda t: np.exp(-market.rate * t) * np.diff(market.law(t).cdf([low, high]))[0], 0, market.horizon
    )
    if rng.random() < 0.7:
        keys = {"regime": {"on": {"profit": f"{low} < s < {high}"}}, "decisions": [4, None][rng.integers(2)]}
        return market.problem(**keys), np.array([value])
    regimes = {"off": {}, "on": {"profit": f"where({low} < s < {high}, 1, -0.2)"}}
    return market.problem(regime=regimes, cost={"default": 0}), np.full(2, value)


def far_payoff(rng: Random) -> Case:
    """A call or a digital that is beyond the lattice's usual range."""
    market = Market.draw(rng)
    strike, discount = market.at(rng.uniform(3.5, 5.3)), np.exp(-market.rate * market.horizon)
    payoff, value = [
        (f"max(s - {strike}, 0)", market.call(strike, market.horizon)),
        (f"s > {strike}", discount * market.law(market.horizon).sf(strike)),
    ][rng.integers(2)]
    return market.problem(regime={"live": {"terminal": payoff}}, decisions=1), np.array([value])


def _window(rng: Random, horizon: float) -> tuple[str, float, float]:
    """From an hour to a month of a year, open or closed at each end."""
    first = horizon * rng.uniform(0.05, 0.85)
    last = first + horizon * 10 ** rng.uniform(-4, -1)
    after, before = rng.choice([">", ">="]), rng.choice(["<", "<="])
    return f"(t {after} {first} and t {before} {last})", first, last


def short_window(rng: Random) -> Case:
    """A call is best exercised as its window closes, and a payoff that decays as it opens."""
    market = Market.draw(rng)
    (window, first, last), strike = _window(rng, market.horizon), market.at(rng.uniform(-0.3, 0.4))
    if rng.random() < 0.3:
        return market.option(f"-s * exp(-2 * t) * {window}", market.spot * np.exp(-2 * first))
    cost = [f"-max(s - {strike}, 0) * {window}", f"where({window}, {strike} - s, inf)"][rng.integers(2)]
    return market.option(cost, market.call(strike, last))


def short_spike(rng: Random) -> Case:
    """A plant with no costs, whose margin is high for a short while."""
    k, sigma, strike, horizon = (
        rng.uniform(0.5, 4),
        rng.uniform(5, 15),
        rng.uniform(2, 8),
        rng.uniform(0.5, 2),
    )
    window, first, last = _window(rng, horizon)
    height, centre, half = rng.uniform(0.3, 3) / (last - first), (first + last) / 2, (last - first) / 2
    ends, spike = (0, first, last, horizon), lambda t: first < t < last
    if half > 1e-3 * horizon and rng.random() < 0.5:
        window, spike = f"exp(-((t - {centre}) / {half})^2)", lambda t: np.exp(-(((t - centre) / half) ** 2))
        ends = np.clip(centre + half * np.array([-1e9, -6, 0, 6, 1e9]), 0, horizon)

    def rate(t: float) -> float:
        mean, width = height * spike(t) - strike, sigma * np.sqrt(-np.expm1(-2 * k * t) / (2 * k))
        return mean * stats.norm.cdf(mean / width) + width * stats.norm.pdf(mean / width)

    problem = dswitch.Problem(
        horizon=horizon,
        state={"x": {"initial": 0, "drift": f"-{k} * x", "volatility": sigma}},
        regime={"off": {}, "on": {"profit": f"x - {strike} + {height} * {window}"}},
        cost={"default": 0},
    )
    return problem, np.full(2, _integral(rate, *ends))


def absorbed(rng: Random) -> Case:
    """A put on a price with constant elasticity of variance, which stays at zero (Schroder 1989)."""
    power, horizon, strike = rng.uniform(0.1, 0.7), rng.uniform(1, 6), rng.uniform(60, 120)
    sigma = rng.uniform(0.3, 0.6) * 100 ** (1 - power)
    x, y = (s ** (2 - 2 * power) / ((1 - power) ** 2 * sigma**2 * horizon) for s in (100, strike))
    freedom = 1 / (1 - power)
    put = strike * stats.ncx2.sf(x, freedom, y) - 100 * stats.ncx2.cdf(y, freedom + 2, x)
    state = {"s": {"initial": 100, "volatility": f"{sigma} * max(s, 0)^{power}", "min": 0}}
    regimes = {"live": {"terminal": f"max({strike} - s, 0)"}}
    decisions = [1, 4, None][rng.integers(3)]
    return dswitch.Problem(horizon=horizon, decisions=decisions, state=state, regime=regimes), np.array([put])


def one_touch(rng: Random) -> Case:
    """Pays 1 on reaching a barrier above or below, beyond which it may stop paying again."""
    market, side = Market.draw(rng), rng.choice([-1, 1])
    distance = rng.uniform(0.3, 1.5)
    barrier, beyond = market.at(side * distance), market.at(side * (distance + rng.uniform(0.1, 0.5)))
    costs = [
        f"-(s {'>=' if side > 0 else '<='} {barrier})",
        f"-({min(barrier, beyond)} < s < {max(barrier, beyond)})",
        lambda s: -1.0 * (side * (s - barrier) >= 0),
    ]
    return market.option(costs[rng.integers(3)], market.touch(barrier))


def capped_call(rng: Random) -> Case:
    """It is exercised on reaching its cap, and otherwise at the horizon (Broadie and Detemple 1995)."""
    market = Market.draw(rng)
    strike, cap = market.at(rng.uniform(-0.4, 0.2)), market.at(rng.uniform(0.4, 1.5))
    gap, free = (
        np.log(cap / market.spot),
        stats.norm(market.growth * market.horizon, np.log(market.at(1) / market.spot)),
    )

    def survivors(y: float) -> float:
        mirrored = np.exp(2 * market.growth * gap / market.sigma**2) * free.pdf(y - 2 * gap)
        return (market.spot * np.exp(y) - strike) * (free.pdf(y) - mirrored)

    at_horizon = np.exp(-market.rate * market.horizon) * _integral(
        survivors, np.log(strike / market.spot), gap
    )
    value = (cap - strike) * market.touch(cap) + at_horizon
    return market.option(f"-min(max(s - {strike}, 0), {cap - strike})", value)


def quiet_put(rng: Random) -> Case:
    """The drift soon carries the price away, so this is worth the perpetual put."""
    market = Market(100.0, rng.uniform(0.04, 0.1), 1.0, rng.uniform(1, 2))
    market = market._replace(sigma=market.rate * np.sqrt(market.horizon) / rng.uniform(6, 14))
    power = 2 * market.rate / market.sigma**2
    strike = 100 * (1 - rng.uniform(0, 1) / power)
    boundary = strike * power / (1 + power)
    return market.option(f"-max({strike} - s, 0)", (strike - boundary) * (boundary / 100) ** power)


def twin_prices(rng: Random) -> Case:
    """The right to exchange two prices that move almost as one is an option on their ratio."""
    rho, sigma, (pays, keeps) = (
        1 - 10 ** rng.uniform(-2.3, -1),
        rng.uniform(0.2, 0.4),
        rng.uniform(0.02, 0.08, 2),
    )
    decisions, spread = [None, 12][rng.integers(2)], sigma * np.sqrt(2 - 2 * rho)
    states = {
        name: {"initial": 100, "drift": f"{0.05 - paid} * {name}", "volatility": f"{sigma} * {name}"}
        for name, paid in (("a", pays), ("b", keeps))
    }
    y = np.linspace(-1, 1, 4001) * (7 * spread + 0.1)
    cost = np.zeros((2, 2, len(y)))
    cost[0, 1], cost[1, 0] = -100 * np.maximum(np.expm1(y), 0), np.inf
    motion = ([lambda y: keeps - pays - spread**2 / 2] * 2, [lambda y: spread] * 2, [lambda t, y: 0.0] * 2)
    value = finite_differences(y, *motion, np.zeros((2, len(y))), cost, 1, keeps, decisions, 2000)[0, 2000]
    keys = {"state": states, "correlation": {"default": rho}, "decisions": decisions}
    return Market(100, 0.05, sigma, 1).option("-max(a - b, 0)", value, **keys)


KINDS: list[Callable[[Random], Case]] = [
    narrow_payoff,
    narrow_in_two_states,
    narrow_profit,
    far_payoff,
    short_window,
    short_spike,
    absorbed,
    one_touch,
    capped_call,
    quiet_put,
    twin_prices,
]
