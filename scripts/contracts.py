"""Small random contracts, and their values by plain enumeration on a fine grid of prices."""

import itertools

import numpy as np
from scipy.optimize import linprog
from scipy.stats import norm

import dswitch

REVERSION, VOLATILITY, DISCOUNT = 0.3, 1.0, 0.02


def store(stock=None, dates=6, **changes):
    keys = {
        "horizon": dates,
        "decisions": dates,
        "discount": DISCOUNT,
        "state": {"x": {"initial": 0.2, "drift": f"-{REVERSION} * x", "volatility": VOLATILITY}},
        "stock": {
            "gas": {"initial": 1, "max": 4, "move": [-2, 1], "buy": "5.1 + x", "sell": "5 + x"}
            | (stock or {})
        },
    }
    return dswitch.Problem(**keys | changes)


def random_contract(rng):
    """Forced whole moves by regime, with stepped ratchets, dated limits, costs and a final range."""
    dates, size = int(rng.integers(3, 7)), int(rng.integers(3, 7))
    ratchet, outage, squeeze = (
        int(rng.integers(1, size)),
        int(rng.integers(dates)),
        int(rng.integers(1, dates)),
    )
    stock = {
        "initial": int(rng.integers(size)),
        "max": f"where(t == {squeeze}, {size - 1}, {size})",
        "final": [int(rng.integers(2)), size],
        "buy": f"5.2 + x + {rng.uniform(-0.5, 0.5):.3f} * t",
        "sell": "5 + x",
        "move": 0,
    }
    regimes = {
        "idle": {"terminal": "4 * gas"},
        "fill": {"move": {"gas": f"where(gas < {ratchet}, 2, 1)"}, "terminal": "4 * gas"},
        "draw": {"move": {"gas": f"where(t == {outage}, 0, -1)"}, "terminal": "4 * gas - 0.1 * gas^2"},
    }
    cost = {"default": f"{rng.uniform(0.1, 0.4):.3f} + 0.02 * gas"}
    return store(stock, dates, regime=regimes, cost=cost)


def enumerated(problem, unit=1.0, points=1201):
    """By starting regime: every regime and every multiple of `unit` is tried, at each date and level.

    It is for the state of `store`, and for profits that depend on the level alone.
    """
    stock, dates = problem.stock, problem.decisions
    x = 0.2 + np.linspace(-8, 8, points)
    deviation = VOLATILITY * np.sqrt(-np.expm1(-2 * REVERSION) / (2 * REVERSION))
    step = norm.pdf(x, x[:, None] * np.exp(-REVERSION), deviation)
    step *= np.exp(-DISCOUNT) / step.sum(axis=1, keepdims=True)
    regimes, later = range(len(problem.regimes)), {}
    for k in range(dates, -1, -1):
        now, limits = {}, problem.scope(float(k), [x])
        low, high = limits[stock.low], limits[stock.high]
        if k == dates:
            low, high = max(low, stock.final[0]), min(high, stock.final[1])
        for n in range(round(low / unit), round(high / unit) + 1):
            scope, options = problem.scope(float(k), [x], n * unit), {}
            for j, regime in enumerate(problem.regimes):
                least, most = (round(float(scope[end]) / unit) for end in stock.moves[j])
                lost, profit = (
                    round(float(scope[stock.loss]) / unit),
                    scope[regime.profit] * -np.expm1(-DISCOUNT) / DISCOUNT,
                )
                options[j] = [scope[regime.terminal] + 0 * x] * (k == dates) + [
                    later[j, n + u - lost] - u * unit * scope[stock.buy if u > 0 else stock.sell] + profit
                    for u in range(least, most + 1)
                    if (j, n + u - lost) in later
                ]
            for i, j in itertools.product(regimes, regimes):
                if options[j] and (i == j or (i, j) in problem.costs):
                    value = np.max(options[j], axis=0) - (0 if i == j else scope[problem.costs[i, j]])
                    now[i, n] = np.maximum(now.get((i, n), -np.inf), value)
        later = {key: step @ value for key, value in now.items()}
    return np.array([now.get((i, round(stock.initial / unit)), x * np.nan)[points // 2] for i in regimes])


def switched_store(rng):
    problem = random_contract(rng)
    return problem, enumerated(problem)


def free_store(rng):
    """Any amount within its rates, which are multiples of a tenth, so that the exact grid is a large one."""
    size, into, out = rng.integers(20, 70), rng.integers(4, 17), rng.integers(4, 23)
    stock = {
        "initial": rng.integers(size) / 10,
        "max": size / 10,
        "final": [0, size / 10] if rng.random() < 0.5 else [size // 3 / 10, size // 2 / 10],
        "move": [-out / 10, into / 10],
        "buy": f"5.1 + x + {rng.uniform(0, 1):.3f} * sin(t)",
        "sell": f"5 + x + {rng.uniform(0, 1):.3f} * sin(t)",
    }
    problem = store(stock, dates=12)
    return problem, enumerated(problem, unit=0.1)


def odd_store(rng):
    """Rates that share no unit, a leak, a ratchet, and perhaps a maximum that is never reached.

    Prices are a curve times a martingale, so the best schedule is known today, from a linear programme.
    """
    dates, size = int(rng.choice([4, 6, 12, 40, 150])), float(rng.choice([100, 100, 100, 400, 1e6]))
    curve = 30 + 6 * rng.standard_normal(dates)
    initial, into, out = rng.uniform([0, 5, 5], [50, 40, 40]).round(rng.choice([1, 3]))
    leak, ratchet, kept = rng.choice([0, 0.02]), rng.choice([0, 0.1]), rng.choice([1, 0.85])
    final = [(0, size), (initial, initial), (10, 45)][rng.integers(3)]
    stock = {
        "initial": initial,
        "max": size,
        "final": list(final),
        "move": [f"{-out} - {ratchet} * gas" if ratchet else -out, into],
        "loss": f"{leak} * gas" if leak else 0,
        "buy": f"curve * s / {kept}",
        "sell": "curve * s",
    }
    problem = dswitch.Problem(
        horizon=1,
        decisions=dates,
        curve={"curve": {"times": (np.arange(dates) / dates).tolist(), "values": curve.tolist()}},
        state={"s": {"initial": 1, "volatility": "0.3 * s"}},
        stock={"gas": stock},
    )
    # The unknowns are what is bought and sold at each date, and the level after it.
    one, before, start = np.eye(dates), np.eye(dates, k=-1), initial * np.eye(dates)[0]
    best = linprog(
        np.concatenate([curve / kept, -curve, np.zeros(dates)]),
        A_ub=np.hstack([-one, one, -ratchet * before]),
        b_ub=out + ratchet * start,
        A_eq=np.hstack([-one, one, one - (1 - leak) * before]),
        b_eq=(1 - leak) * start,
        bounds=[(0, into)] * dates + [(0, None)] * dates + [(0, size)] * (dates - 1) + [final],
    )
    return problem, np.array([-best.fun])


KINDS = [switched_store, free_store, odd_store]
