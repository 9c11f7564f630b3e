"""Values that owe nothing to dswitch: closed forms, and a plain finite-difference solver in one dimension."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import brentq, fsolve


class PaperForm(NamedTuple):
    """The paper's perpetual problem: dX = X dW, discount 1, profits 2 x^(1/3) and x^(2/3), costs 0.5."""

    a1: float
    a2: float
    b2: float
    up: float
    down: float
    floor: float

    def value(self, x: Any) -> np.ndarray:
        one = self.a1 * x**2 + 1.8 * x ** (1 / 3)
        two = np.where(x < self.floor, self.a2 * x**2, self.b2 / x) + 0.9 * x ** (2 / 3)
        return np.array(
            [
                np.where(x < self.up, one, two - 0.5),
                np.where((x >= self.floor) & (x <= self.down), one - 0.5, two),
            ]
        )


def paper_form(cost: float = 0.5) -> PaperForm:
    """The constants, by matching value and slope at the three thresholds.

    Where a regime is kept, its value is k x^g / (1 + g (1 - g) / 2), for a profit k x^g, plus multiples of
    x^2 and 1 / x. For a threshold at x, the two conditions give the differences of those multiples.
    """
    powers = np.array([1 / 3, 2 / 3])
    stay = np.array([2, -1]) / (1 + powers * (1 - powers) / 2)  # regime one's term less regime two's

    def multiples(x: float, gap: float) -> np.ndarray:
        rest, slope = gap - (stay * x**powers).sum(), -(stay * powers * x**powers).sum()
        return np.array([(rest + slope) / 3 / x**2, (2 * rest - slope) / 3 * x])

    up, down = np.exp(
        fsolve(lambda u: multiples(np.exp(u[0]), -cost) - multiples(np.exp(u[1]), cost), [3, 1], xtol=1e-13)
    )
    a1, minus_b2 = multiples(up, -cost)
    floor = brentq(lambda x: multiples(x, cost)[1], 1e-4, 1, xtol=1e-16)
    return PaperForm(a1, a1 - multiples(floor, cost)[0], -minus_b2, up, down, floor)


def finite_differences(
    x: np.ndarray,
    drifts: Sequence[Callable[..., Any]],
    volatilities: Sequence[Callable[..., Any]],
    profits: Sequence[Callable[..., Any]],
    terminal: np.ndarray,
    cost: np.ndarray,
    horizon: float,
    discount: float,
    decisions: int | None,
    steps: int,
) -> np.ndarray:
    """Values (regime, point) on the rising points x, by the L-stable TR-BDF2 rule.

    Drifts and volatilities are functions of x, and profits of (t, x); `cost` is (from, to, point or 1).
    With free switching, the error of first order in the step is extrapolated away.
    """
    below, above = np.diff(x, prepend=2 * x[0] - x[1]), np.diff(x, append=2 * x[-1] - x[-2])
    # Profits are averaged over each cell, so that a jump counts for the right share.
    cells = x + np.linspace(-0.5, 0.5, 2049)[1::2, None] * (below + above) / 2 + (above - below) / 4
    cells[:, [0, -1]] = x[[0, -1]]
    generators = []
    for drift, volatility in zip(drifts, volatilities, strict=True):
        b, a = drift(x) + 0 * x, volatility(x) ** 2 + 0 * x
        down, up = (a - b * above) / (below * (below + above)), (a + b * below) / (above * (below + above))
        down[0], up[0], down[-1], up[-1] = 0, max(b[0], 0) / above[0], max(-b[-1], 0) / below[-1], 0
        generators.append((down[1:], -down - up - discount, up[:-1]))
    probes = [profit(0.1 * horizon, x) != profit(0.23 * horizon, x) for profit in profits]
    steady = [
        None if np.any(timed) else (f(0.0, cells) + 0 * cells).mean(axis=0)
        for f, timed in zip(profits, probes, strict=True)
    ]

    def run(steps: int) -> np.ndarray:
        h, g = horizon / steps, 2 - np.sqrt(2)
        factors = [
            lapack.dgttrf(-g * h / 2 * lo, 1 - g * h / 2 * mid, -g * h / 2 * hi)[:5]
            for lo, mid, hi in generators
        ]
        v = (terminal[None] - cost).max(axis=1)
        for k in range(steps - 1, -1, -1):
            for i, lu in enumerate(factors):
                f = g * h / 2 * (profits[i]((k + 0.5) * h, x) if steady[i] is None else steady[i])
                middle = 2 * lapack.dgttrs(*lu, v[i] + f)[0] - v[i]
                v[i] = lapack.dgttrs(*lu, (middle - (1 - g) ** 2 * v[i]) / (g * (2 - g)) + f)[0]
            if not decisions or k * decisions % steps == 0:
                v = (v[None] - cost).max(axis=1)
        return v

    return run(decisions * -(-steps // decisions)) if decisions else 2 * run(2 * steps) - run(steps)
