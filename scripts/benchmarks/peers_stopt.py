"""StOpt's regressors on the benchmark cases, by Longstaff and Schwartz's method.

StOpt's Python wheel has no usable switching loop, so this is the one that its users write: exact
antithetic paths, realised cash flows carried backwards, and a control variate. StOpt uses OpenMP: set
OMP_NUM_THREADS=1 before importing this module to keep it on one core.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from pystopt import regression
from scipy.special import ndtr

Regressor: TypeAlias = regression.BaseRegression
Bases = Callable[[np.ndarray], tuple[Regressor, Regressor]]
"""From the states by (dimension, path) to the regressors for the policy and for the hedge."""


def _normals(seed: int, dates: int, dimension: int, paths: int) -> np.ndarray:
    half = np.random.default_rng(seed).standard_normal((dates, dimension, paths // 2))
    return np.concatenate([half, -half], axis=2)


def _cells(features: np.ndarray, *mesh: int) -> Regressor:
    """Linear in each of a mesh of cells that hold equal numbers of paths."""
    return regression.LocalLinearRegression(False, features, np.array(mesh, dtype=np.int32))


def _switch(
    regressor: Regressor, hedger: Regressor, cash: np.ndarray, shock: np.ndarray, cost: np.ndarray
) -> np.ndarray:
    """Cash flows by (regime, path) before a date's switch, from those after it.

    The control variates are delta and gamma hedges of `shock`, the step's standard normal, fitted by
    `hedger`. Their errors add up over the dates, so a coarser fit than the policy's often does better.
    """
    continuation = regressor.getAllSimulationsMultiple(cash)
    surprise = cash - continuation
    # A path's own share of the fit would let its hedge see the future, which biases the value.
    own_share = hedger.getNumberOfFunction() / len(shock)
    for hedge in (shock, (shock**2 - 1) / np.sqrt(2)):
        exposure = surprise * hedge
        surprise -= (hedger.getAllSimulationsMultiple(exposure) - own_share * exposure) * hedge
    cash = continuation + surprise
    chosen = cash.copy()
    for i, best in enumerate(continuation):
        for j in range(len(cash)):
            if j != i:
                offer = continuation[j] - cost[i, j]
                np.copyto(chosen[i], cash[j] - cost[i, j], where=offer > best)
                best = np.maximum(best, offer)
    return chosen


def _at_start(paths: int) -> Regressor:
    """At t = 0 all paths share one state, and StOpt takes plain means."""
    return regression.LocalLinearRegression(True, np.zeros((1, paths)), np.ones(1, dtype=np.int32))


def _never_switching(log_x: np.ndarray) -> np.ndarray:
    """The value of keeping each of the paper's regimes for ever."""
    root = np.exp(log_x / 3)
    return np.array([1.8 * root, 0.9 * root**2])


def paper(dates: int, cells: int, paths: int, seed: int) -> dict[str, float]:
    """Two regimes on a geometric Brownian motion (Gassiat, Kharroubi and Pham 2012, section 5).

    Switching only on dates loses value, most of it early since the start is near a threshold. So the dates
    crowd towards t = 0, which is far more accurate than spacing them evenly.
    """
    steps, cost = np.diff(np.linspace(0, 1, dates + 1) ** 2), np.full((2, 2), 0.5)
    shocks = _normals(seed, dates, 1, paths)[:, 0]
    log_x = np.log(3) - 0.5 + np.sqrt(steps) @ shocks
    x, later = np.exp(log_x), _never_switching(log_x)
    stay_1 = 0.003222733392753057 * x**2 + later[0]
    low = 18.58725646827131 * x**2 + later[1]
    high = 0.7691515278046863 / x + later[1]
    one = np.where(x < 21.214512221045037, stay_1, high - 0.5)
    two = np.select([x < 0.06214027925434793, x <= 2.7155478402539774], [low, stay_1 - 0.5], high)
    cash = np.array([one, two])
    for k, h in reversed(list(enumerate(steps))):
        log_x = log_x + h / 2 - np.sqrt(h) * shocks[k]
        now = _never_switching(log_x)
        # The change in that value has the step's profit as its mean, and cancels most of the step's noise.
        cash = now + np.exp(-h) * (cash - later)
        regressor = _cells(now[:1], cells) if k else _at_start(paths)
        cash = _switch(regressor, regressor, cash, shocks[k], cost)
        later = now
    return dict(zip(("one", "two"), cash.mean(axis=1).tolist(), strict=True))


def _plant_profit(logs: np.ndarray) -> np.ndarray:
    power, gas = 10 * np.exp(logs[0]), 10 * np.exp(logs[1:].mean(axis=0))
    return np.array([np.zeros_like(power), 10 * (power - gas), 20 * (power - 1.1 * gas)])


def _tolling(fuels: int, bases: Bases, paths: int, seed: int) -> dict[str, float]:
    """A plant with three output levels. The states are the logs of power and fuel prices over 10."""
    dates, h = 100, 0.005
    cost = np.array([[0, 0.25, 0.45], [0.25, 0, 0.25], [0.45, 0.25, 0]])
    speed, volatility, loading = np.array([(2.0, 0.8, 1.0)] + [(1.0, 0.4, 0.7)] * fuels).T
    covariance = np.outer(volatility * loading, volatility * loading)
    np.fill_diagonal(covariance, volatility**2)
    speeds = speed[:, None] + speed
    root = np.linalg.cholesky(covariance * -np.expm1(-speeds * h) / speeds)
    decay = np.exp(-speed * h)[:, None]
    pull = (decay - 1) * (volatility**2 / (2 * speed))[:, None]
    spread = root[0] - root[1:].mean(axis=0)
    spread /= np.linalg.norm(spread)

    noise = _normals(seed, dates, 1 + fuels, paths)
    logs = np.zeros((1 + fuels, paths))
    for k in range(dates):
        logs = decay * logs + pull + root @ noise[k]
    cash, later = np.zeros((3, paths)), _plant_profit(logs)
    for k in reversed(range(dates)):
        logs = (logs - pull - root @ noise[k]) / decay
        now = _plant_profit(logs)
        cash += h / 2 * (now + later)
        regressor, hedger = bases(logs) if k else (_at_start(paths),) * 2
        cash = _switch(regressor, hedger, cash, spread @ noise[k], cost)
        later = now
    return dict(zip(("off", "half", "full"), cash.mean(axis=1).tolist(), strict=True))


def tolling_2d(cells: int, paths: int, seed: int) -> dict[str, float]:
    """Cells in log(power / gas), and linear in log(gas) as well, without which the error stalls at 2e-3."""

    def bases(logs: np.ndarray) -> tuple[Regressor, Regressor]:
        features = np.array([logs[0] - logs[1], logs[1]])
        return _cells(features, cells, 1), _cells(features[:1], 6)

    return _tolling(1, bases, paths, seed)


def tolling_10d(cells: int, paths: int, seed: int) -> dict[str, float]:
    """Cells in power, linear in all ten states: faster and closer than a global line or quadratic."""
    uncut = [1] * 9
    return _tolling(9, lambda logs: (_cells(logs, cells, *uncut), _cells(logs, 2, *uncut)), paths, seed)


def _european(logs: np.ndarray, remaining: float) -> np.ndarray:
    """The max-call with no early exercise: the integral of P(best price > level) above the strike."""
    width = 0.2 * np.sqrt(remaining)
    centres = logs - 0.07 * remaining
    top = centres.max(axis=0)
    lower, upper = np.maximum(top - 4 * width, 0), np.maximum(top + 5 * width, 0)
    nodes, weights = np.polynomial.legendre.leggauss(10)
    levels = lower + (upper - lower) * (nodes[:, None] + 1) / 2
    above = 1 - np.prod([ndtr((levels - centre) / width) for centre in centres], axis=0)
    integral = np.expm1(lower) + (upper - lower) / 2 * (weights @ (above * np.exp(levels)))
    return 100 * np.exp(-0.05 * remaining) * integral


def max_call_5d(degree: int, paths: int, seed: int) -> dict[str, float]:
    """A Bermudan call on the best of five assets, by Hermite polynomials in the top three prices.

    The European call is the control variate, so only the premium for early exercise is simulated.
    """
    dates, h = 9, 1 / 3
    logs = np.cumsum(0.2 * np.sqrt(h) * _normals(seed, dates - 1, 5, paths) - 0.07 * h, axis=0)
    premium = np.zeros(paths)
    for k in reversed(range(1, dates)):
        ranked = np.sort(logs[k - 1], axis=0)[::-1]
        live = np.flatnonzero(ranked[0] > 0)
        gain = 100 * np.expm1(ranked[0, live]) - _european(ranked[:, live], (dates - k) * h)
        live, gain = live[gain > 0], gain[gain > 0]
        regressor = regression.GlobalHermiteRegression(False, np.exp(ranked[:3, live]), degree)
        exercise = gain > regressor.getAllSimulations(premium[live])
        premium[live[exercise]] = gain[exercise]
        premium *= np.exp(-0.05 * h)
    return {"holding": float(_european(np.zeros((5, 1)), dates * h)[0] + premium.mean())}


LADDERS: dict[str, list[tuple[str, Callable[[int], dict[str, float]]]]] = {
    # The error levels off just above 1e-4, so the last two rungs gain little for their cost.
    "paper": [
        (f"{dates} dates, {cells} cells, {paths} paths", partial(paper, dates, cells, paths))
        for dates, cells, paths in [
            (50, 64, 10_000),
            (100, 96, 20_000),
            (200, 384, 130_000),
            (300, 384, 180_000),
        ]
    ],
    "tolling-2d": [
        (f"{cells} cells, {paths} paths", partial(tolling_2d, cells, paths))
        for cells, paths in [(24, 5_000), (32, 20_000), (48, 50_000), (64, 100_000)]
    ],
    "max-call-5d": [
        (f"degree {degree}, {paths} paths", partial(max_call_5d, degree, paths))
        for degree, paths in [(2, 2_000), (2, 4_000), (2, 8_000), (3, 64_000)]
    ],
    "tolling-10d": [
        (f"{cells} cells, {paths} paths", partial(tolling_10d, cells, paths))
        for cells, paths in [(8, 2_500), (12, 5_000), (16, 10_000), (24, 30_000)]
    ],
}
