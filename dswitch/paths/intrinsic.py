"""The intrinsic value: the best schedule of switches and moves that is fixed at time 0.

A fixed schedule earns the expectation of each price, cost and profit. So those are found first, and then
the stock's own induction runs on them, with no uncertainty left. Each expectation is taken by two
different rules, and the induction runs on both and on their mean, which shows the error.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from dswitch.control.choice import Decision
from dswitch.control.costs import Costs
from dswitch.control.making import stock_control
from dswitch.control.stock import PRICES_AT_ONCE, StockControl, Trade
from dswitch.numerics.linear import affine
from dswitch.numerics.sampling import stream
from dswitch.paths.samples import gaussian_laws, has_gaussian_law
from dswitch.paths.walker import Walker
from dswitch.process.points import Points

_SPACING, _REACH = {1: 0.125, 2: 0.5, 3: 1.0}, 6.0  # of even nodes for so few normals, in deviations
_SOBOL_POWER = 10  # for more normals, each rule has 2 to this power of points, and their mirror images
_PATH_STEPS, _PATHS = 2e7, (256, 8192)  # for any other law, each rule has paths for this work, within these
_FINER, _MOST_CELLS = 4, 4096  # where the grid of levels is not exact, one so many times finer is used

Nodes = Callable[[Walker], tuple[np.ndarray, Iterator[np.ndarray]]]
"""Gives the weights (rule, node), and the nodes (axis, rule and then node) at time 0 and after each step."""


class Intrinsic(NamedTuple):
    """For each regime from which the limits can be met."""

    value: np.ndarray
    error: np.ndarray


class _Expected(NamedTuple):
    """One date's expectations. The last axis has each of the two rules, and then their mean."""

    prices: np.ndarray
    costs: Costs
    gains: np.ndarray  # by row: the profit until the next date, or at the horizon the terminal gain


def intrinsic_value(walker: Walker, nodes: Nodes | None = None) -> Intrinsic:
    """For a problem with a stock, whose state no regime drives. By default the nodes are the model's."""
    nodes = nodes or (_gaussian_nodes if has_gaussian_law(walker.dynamics) else _paths)
    problem, control = walker.dynamics.problem, stock_control(walker.dynamics.problem, walker.levels)
    values, error = _solve(walker, nodes, control), 0.0
    cells = min(_FINER * (len(control.levels) - 1), _MOST_CELLS)
    if not control.levels.is_exact and cells >= len(control.levels):
        finer = Walker(walker.dynamics, walker.timeline, walker.parts, cells + 1)
        coarse, values = (
            values,
            _solve(finer, nodes, stock_control(problem, cells + 1), control.feasible_starts),
        )
        error = np.abs(values[:, 2] - coarse[:, 2])
    apart = np.abs(values[:, :2] - values[:, 2:]).sum(axis=1)
    return Intrinsic(values[:, 2], error + apart)


def _solve(
    walker: Walker, nodes: Nodes, control: StockControl, starts: np.ndarray | None = None
) -> np.ndarray:
    """By (start, rule)."""
    dates, value = list(_expectations(walker, nodes, control)), 0.0 * np.zeros(())
    for k in range(walker.dates, 0, -1):
        prices, costs, gains = dates.pop()
        continuation = gains + (walker.discount_over(k) * value if k < walker.dates else 0)
        value = control.choose(k, continuation, prices, costs).value
    # At time 0 the state is known, and the level need not be on the grid.
    prices, costs, gains = dates.pop()
    continuation, points = gains + walker.discount_over(0) * value, Points(walker.dynamics, walker.start(3))
    decision = Decision(continuation, continuation, continuation, costs, Trade(0, points, prices, None))
    found = control.try_to_act(
        control.start(control.feasible_starts if starts is None else starts, 3), decision
    )
    assert found.value is not None
    return found.value


def _expectations(walker: Walker, nodes: Nodes, control: StockControl) -> Iterator[_Expected]:
    weights, steps = nodes(walker)

    mean = partial(_mean, weights)
    steps, ahead = itertools.tee(steps)
    each_dates_prices = _mean_prices(walker, control, weights, itertools.islice(ahead, 0, None, walker.parts))
    points, no_gains = Points(walker.dynamics, next(steps)), np.zeros((len(control.modes), 3))
    costs = control.grid_costs(points, 0)
    for k, prices in enumerate(each_dates_prices):
        if control.problem.costs:
            costs = control.grid_costs(points, k)
            costs = costs._replace(varying=mean(costs.varying)) if len(costs.varying) else costs
        if k == walker.dates:
            yield _Expected(prices, costs, mean(control.terminal_gains(points)))
            return
        gains, h = no_gains, walker.step_length(k)
        arrival = walker.nothing_earned(k, points, 1, weights.size) if control.problem.has_profit else None
        for part in range(walker.parts):
            before, points = points, Points(walker.dynamics, next(steps))
            if arrival is not None:
                walker.earn(arrival, k, walker.time(k) + part * h, h, before, points, 0)
        if arrival is not None:
            gains = mean(arrival.earned[:, 0])[control.modes.regime]
            if arrival.by_level is not None:
                gains[-len(arrival.by_level) :] = mean(arrival.by_level[:, 0])
        yield _Expected(prices, costs, gains)


def _mean_prices(
    walker: Walker, control: StockControl, weights: np.ndarray, on_dates: Iterator[np.ndarray]
) -> Iterator[np.ndarray]:
    """For each date, from its nodes. Where those are few, many dates are worked out at once."""
    together = max(PRICES_AT_ONCE // weights.size, 1)
    for first in range(0, walker.dates, together):
        dates = range(first, min(first + together, walker.dates))
        x = walker.dynamics.to_user(np.hstack(list(itertools.islice(on_dates, len(dates)))))
        prices = control.prices_on_dates(dates, [part.reshape(len(dates), -1) for part in x], (weights.size,))
        yield from _mean(weights, prices.reshape(-1, weights.size)).reshape(len(dates), 2, -1)
    yield np.zeros((2, 3))  # no move is made at the horizon


def _mean(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of values (row, point), where a cost's row has the points once for each level."""
    each = (values.reshape(len(values), -1, *weights.shape) * weights).sum(axis=-1)
    both = np.concatenate([each, (each[..., :1] + each[..., 1:]) / 2], axis=-1)
    return both.reshape(len(values), -1)


def _gaussian_nodes(walker: Walker) -> tuple[np.ndarray, Iterator[np.ndarray]]:
    """Every date has the same normals, so that errors do not make one date look cheaper than the next."""
    normals, weights = _normal_rules(int(walker.dynamics.motions[0].reached_by_noise.sum()))
    nodes = (
        affine(law.factor, normals[: law.factor.shape[1]], law.mean)
        for law in gaussian_laws(walker, every_step=True)
    )
    return weights, nodes


def _normal_rules(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes (normal, rule and then node) and weights (rule, node) for n independent normals."""
    if n <= max(_SPACING):
        spacing = _SPACING[max(n, 1)]
        line = spacing * np.arange(-round(_REACH / spacing), round(_REACH / spacing) + 1)
        mesh = np.array(list(itertools.product(line, repeat=max(n, 1)))).T
        mesh = mesh[:, (mesh**2).sum(axis=0) <= _REACH**2]
        nodes = np.stack([mesh - spacing / 4, mesh + spacing / 4], axis=1)
        weights = np.exp(-(nodes**2).sum(axis=0) / 2)
        return nodes.reshape(len(nodes), -1), weights / weights.sum(axis=1, keepdims=True)
    from scipy.special import ndtri
    from scipy.stats import qmc

    rules = []
    for seed in range(2):
        half = ndtri(qmc.Sobol(n, seed=seed).random_base2(max(_SOBOL_POWER, math.ceil(math.log2(4 * n))))).T
        half = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)  # unit covariance
        rules += [half, -half]
    nodes = np.hstack(rules)
    return nodes, np.full((2, nodes.shape[1] // 2), 2 / nodes.shape[1])


def _paths(walker: Walker) -> tuple[np.ndarray, Iterator[np.ndarray]]:
    """Nodes from paths in mirrored pairs."""
    work = walker.dates * walker.parts * len(walker.dynamics.origin)
    pairs, rng = int(np.clip(_PATH_STEPS / work / 2, *_PATHS)), stream(0, "intrinsic")

    def steps() -> Iterator[np.ndarray]:
        yield (y := walker.start(4 * pairs))
        for k in range(walker.dates):
            moved = list(walker.each_step(k, y, walker.noise.draw(rng, 2 * pairs).in_mirrored_pairs()))
            yield from moved
            y = moved[-1]

    return np.full((2, 2 * pairs), 0.5 / pairs), steps()
