"""QuantLib's swing engines, and a gas store on StOpt's regressors."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import QuantLib as ql
from pystopt import regression

from benchmarks.peers_quantlib import DAY_COUNT, TODAY, asset


def _swing_option(payoff: ql.Payoff, dates: int, rights: int) -> ql.VanillaSwingOption:
    exercise = ql.SwingExercise([TODAY + day for day in range(1, dates + 1)])
    return ql.VanillaSwingOption(payoff, exercise, 0, rights)


def _swing(points: int, steps: int) -> float:
    option = _swing_option(ql.VanillaForwardPayoff(ql.Option.Call, 30.0), dates=30, rights=10)
    process = asset(spot=30.0, rate=0.05, dividend=0.1, volatility=0.6, period=1 / 365)
    option.setPricingEngine(ql.FdSimpleBSSwingEngine(process, steps, points))
    return float(option.NPV())


def swing(points: int, steps: int, seed: int) -> dict[str, float]:
    return {"run": _swing(points, steps)}


def spike_swing(points: int, spikes: int, steps: int, seed: int) -> dict[str, float]:
    """A month passes in each of QuantLib's days."""
    speed = 365 / 12
    ql.Settings.instance().evaluationDate = TODAY
    base = ql.ExtendedOrnsteinUhlenbeckProcess(speed, 2 * math.sqrt(speed), 3.0, lambda t: 3.0)
    process = ql.ExtOUWithJumpsProcess(base, 0.0, 5 * speed, speed, 2.0)
    curve = ql.FlatForward(TODAY, 0.1 * speed, DAY_COUNT)
    option = _swing_option(ql.VanillaForwardPayoff(ql.Option.Put, 30.0), dates=12, rights=3)
    flat = [(0.0, 0.0), (1.0, 0.0)]  # a seasonal shape, without which the engine crashes
    option.setPricingEngine(ql.FdSimpleExtOUJumpSwingEngine(process, curve, steps, points, spikes, flat))
    return {"run": float(option.NPV())}


def gas_store(paths: int, seed: int) -> dict[str, float]:
    """Longstaff and Schwartz's method on a grid of 101 levels, with antithetic paths.

    It is told that the ten factors add up to two, and is linear in those in each of 4 by 2 cells.
    """
    dates, levels, h = 365, 101, 1 / 365
    speed = np.array([[30.0], [1.5]])
    variance = np.array([[1.35], [0.1**2 + 0.12**2 + 0.15**2 + 0.2**2 + 0.25**2]])
    half = np.random.default_rng(seed).standard_normal((dates, 2, paths // 2))
    noise = np.concatenate([half, -half], axis=2) * np.sqrt(
        variance * -np.expm1(-2 * speed * h) / (2 * speed)
    )
    x = np.zeros((dates, 2, paths))
    for k in range(1, dates):
        x[k] = np.exp(-speed * h) * x[k - 1] + noise[k]
    cash = np.zeros((1, paths))  # by level, of those from which the store can be emptied
    for k in reversed(range(dates)):
        price = (30 - 4 * np.sin(2 * np.pi * k * h)) * np.exp(x[k].sum(axis=0))
        cash *= np.exp(-0.03 * h)
        regressor = regression.LocalLinearRegression(k == 0, x[k], np.array([4, 2], dtype=np.int32))
        expected = regressor.getAllSimulationsMultiple(cash)
        size = min(len(cash) + 2, levels)
        best, chosen = np.full((size, paths), -np.inf), np.zeros((size, paths))
        for move, paid in ((-2, 0.2 - 2 * price), (-1, 0.1 - price), (0, 0.0), (1, 1.01 * price + 0.1)):
            low, high = max(-move, 0), min(size, len(cash) - move)
            offer = expected[low + move : high + move] - paid
            np.copyto(chosen[low:high], cash[low + move : high + move] - paid, where=offer > best[low:high])
            np.maximum(best[low:high], offer, out=best[low:high])
        cash = chosen
    return {"run": float(cash[0].mean())}


LADDERS: dict[str, list[tuple[str, Callable[[int], dict[str, float]]]]] = {
    "swing": [
        (f"{points} points, {steps} steps", partial(swing, points, steps))
        for points, steps in [(50, 30), (100, 60), (150, 90), (200, 120), (400, 240)]
    ],
    "spike-swing": [
        (f"{points} by {spikes} points, {steps} steps", partial(spike_swing, points, spikes, steps))
        for points, spikes, steps in [(25, 10, 12), (50, 15, 24), (70, 25, 36), (100, 50, 48), (200, 100, 96)]
    ],
    "gas-10f": [(f"{paths} paths", partial(gas_store, paths)) for paths in (2000, 4000, 8000, 16000)],
}
