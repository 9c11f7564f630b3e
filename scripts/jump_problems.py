"""Random problems with jumps, whose values come from closed forms or from small exact calculations."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, linalg, signal, stats

import dswitch

Case = tuple[dswitch.Problem, np.ndarray]
Random = np.random.Generator
_COUNTS = np.arange(60)  # of jumps, in a Poisson series


def _claim(terminal: str, **keys: Any) -> dswitch.Problem:
    return dswitch.Problem(regime={"only": {"terminal": terminal}}, **keys)


def _mixed_call(strike: float, mean: np.ndarray, variance: np.ndarray, expected_jumps: float) -> float:
    """E max(exp(Y) - strike, 0), where Y is normal with this mean and variance for each count of jumps."""
    d = (mean - np.log(strike)) / np.sqrt(variance)
    calls = np.exp(mean + variance / 2) * stats.norm.cdf(d + np.sqrt(variance)) - strike * stats.norm.cdf(d)
    return float(stats.poisson.pmf(_COUNTS, expected_jumps) @ calls)


def merton(rng: Random) -> Case:
    """A European call. The jumps range from rare and large to frequent and small, and may be seasonal."""
    rate, sigma, horizon, strike = 10 ** rng.uniform(-1.5, 1), *rng.uniform([0.1, 0.3, 0.8], [0.4, 2, 1.3])
    mean, spread = rng.uniform([-0.4, 0.1], [0.1, 0.3]) / max(rate, 0.3) ** 0.5
    season = 0.8 * (rng.random() < 0.3)
    text = f"{rate} * (1 + {season} * sin(5 * t))" if season else rate
    problem = _claim(
        f"max(s - {strike}, 0)",
        horizon=horizon,
        state={"s": {"initial": 1.0, "volatility": f"{sigma} * s"}},
        jump={"z": {"rate": text, "to": {"s": f"s * exp({mean} + {spread} * z)"}}},
    )
    expected = rate * (horizon + season * (1 - np.cos(5 * horizon)) / 5)
    variance = sigma**2 * horizon
    return problem, np.array(
        [_mixed_call(strike, mean * _COUNTS - variance / 2, variance + spread**2 * _COUNTS, expected)]
    )


def bermudan_with_crashes(rng: Random) -> Case:
    """A put, by convolution with the exact density of a step's return."""
    rate, sigma, mean, spread = rng.uniform([0.1, 0.15, -0.5, 0.1], [2, 0.4, 0, 0.3])
    dates, strike, drift = int(rng.choice([4, 12, 30])), rng.uniform(0.9, 1.2), 0.05 - rate * mean
    problem = dswitch.Problem(
        horizon=1,
        decisions=dates,
        discount=0.05,
        state={"s": {"initial": 1.0, "drift": f"{drift} * s", "volatility": f"{sigma} * s"}},
        jump={"z": {"rate": rate, "to": {"s": f"s * exp({mean} + {spread} * z)"}}},
        regime={"live": {}, "done": {}},
        cost={"live": {"done": f"-max({strike} - s, 0)"}},
    )
    y, h, n = np.linspace(-12, 12, 2**16 + 1), 1 / dates, _COUNTS[:20, None]
    laws = stats.norm.pdf(-y, (drift - sigma**2 / 2) * h + mean * n, np.sqrt(sigma**2 * h + spread**2 * n))
    step = stats.poisson.pmf(n[:, 0], rate * h) @ laws * (y[1] - y[0]) * np.exp(-0.05 * h)
    value = payoff = np.maximum(strike - np.exp(y), 0)
    for _ in range(dates):
        value = np.maximum(signal.fftconvolve(value, step, "same"), payoff)
    return problem, np.array([value[len(y) // 2], 0])


def spiky_price(rng: Random) -> Case:
    """What a plant earns that always runs, under Kluge's model."""
    rate, decay, size, speed, sigma = rng.uniform([1, 10, 0.05, 1, 0.2], [20, 150, 0.4, 8, 1])
    horizon = rng.uniform(0.1, 0.6)
    problem = dswitch.Problem(
        horizon=horizon,
        decisions=int(rng.choice([5, 20])),
        state={
            "x": {"initial": 0, "drift": f"-{speed} * x", "volatility": sigma},
            "y": {"initial": 0, "drift": f"-{decay} * y"},
        },
        jump={"z": {"rate": rate, "draw": "exponential", "to": {"y": f"y + {size} * z"}}},
        regime={"on": {"profit": "exp(x + y)"}},
    )

    def mean(t: float) -> float:
        spikes = ((1 - size * np.exp(-decay * t)) / (1 - size)) ** (rate / decay)
        return float(spikes * np.exp(-(sigma**2) * np.expm1(-2 * speed * t) / (4 * speed)))

    return problem, np.array([integrate.quad(mean, 0, horizon, epsabs=1e-11)[0]])


def joint_crash(rng: Random) -> Case:
    """A call on the product of two prices that jump together."""
    rate, a, b, one, other, rho = rng.uniform(
        [0.2, 0.15, 0.15, 0.1, -0.2, -0.5], [2, 0.3, 0.3, 0.3, 0.3, 0.7]
    )
    problem = _claim(
        "max(p * q - 1, 0)",
        horizon=1,
        state={"p": {"initial": 1, "volatility": f"{a} * p"}, "q": {"initial": 1, "volatility": f"{b} * q"}},
        correlation={"default": rho},
        jump={"z": {"rate": rate, "to": {"p": f"p * exp(-0.1 + {one} * z)", "q": f"q * exp({other} * z)"}}},
    )
    variance = a * a + b * b + 2 * rho * a * b + (one + other) ** 2 * _COUNTS
    return problem, np.array([_mixed_call(1, -(a * a + b * b) / 2 - 0.1 * _COUNTS, variance, rate)])


def self_exciting(rng: Random) -> Case:
    """The square of a rate that each of its own jumps raises. Its moments obey linear equations."""
    speed, level, start, share = rng.uniform([2, 0.5, 0.5, 0.1], [6, 3, 3, 0.6])
    size = share * speed
    problem = _claim(
        "x^2",
        horizon=1,
        state={"x": {"initial": start, "drift": f"{speed} * ({level} - x)", "min": 0}},
        jump={"z": {"rate": "x", "draw": "uniform", "to": {"x": f"x + {2 * size} * z"}}},
    )
    net, pull = size - speed, speed * level
    generator = [[0, 0, 0], [pull, net, 0], [0, 2 * pull + 4 * size**2 / 3, 2 * net]]
    return problem, (linalg.expm(generator) @ [1, start, start**2])[2:]


def markov_chain(rng: Random) -> Case:
    """A plant with several units that fail and are repaired, and nothing else at random."""
    units, dates = int(rng.integers(1, 5)), int(rng.choice([6, 26]))
    fail, repair, cost, upkeep = rng.uniform([1, 2, 0.01, 0.3], [6, 10, 0.1, 0.8 * units])
    problem = dswitch.Problem(
        horizon=1,
        decisions=dates,
        state={"up": {"initial": units}},
        jump={
            "fail": {"rate": f"{fail} * max(up, 0)", "to": {"up": "up - 1"}},
            "repair": {"rate": f"where(up < {units}, {repair}, 0)", "to": {"up": "up + 1"}},
        },
        regime={"off": {}, "on": {"profit": f"up - {upkeep}"}},
        cost={"default": cost},
    )
    up = np.arange(units + 1)
    moves = np.diag(fail * up[1:], -1) + np.diag(np.full(units, repair), 1)
    with_profit = np.zeros((units + 2, units + 2))
    with_profit[:-1] = np.column_stack([moves - np.diag(moves.sum(axis=1)), up - upkeep])
    step, value = linalg.expm(with_profit / dates)[:-1], np.zeros((2, units + 1))
    for _ in range(dates):
        staying = value @ step[:, :-1].T + np.outer([0, 1], step[:, -1])
        value = np.maximum(staying, staying[::-1] - cost)
    return problem, value[:, -1]


KINDS: list[Callable[[Random], Case]] = [
    merton,
    bermudan_with_crashes,
    spiky_price,
    joint_crash,
    self_exciting,
    markov_chain,
]
