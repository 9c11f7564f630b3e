"""Stocks and jumps on one core: races to a given accuracy, and how their cost grows."""

import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import dask
import numpy as np
import standard
from scipy import optimize, sparse

import dswitch
from benchmarks import peers
from benchmarks.timing import Line, best_times, seconds
from dswitch.control.stock import StockControl
from dswitch.markovian.step import Block


def _solve(problem: dswitch.Problem, method: Any = None) -> Any:
    with dask.config.set(scheduler="sync"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return dswitch.solve(problem, method, progress=False)


def races() -> Iterator[Line]:
    from benchmarks import contract_peers

    for name, case, settings, accuracy, peer, target in [
        ("swing", standard.swing(), (1e-2, 1e-3, 1e-4), 1e-4, "QuantLib", 3),
        ("spike-swing", standard.spike_swing(), (1e-1, 1e-2, 1e-3), 1e-3, "QuantLib", 5),
        ("gas-10f", standard.gas_store(), (2**9, 2**10, 2**11, 2**12), 3e-3, "StOpt", 5),
    ]:
        yield peers.one_race(name, case, settings, accuracy, peer, contract_peers.LADDERS[name], target)[0]


def battery() -> Iterator[Line]:
    """A year of hours under uncertainty, beside the best schedule for one known year."""
    problem, hours = standard.battery(), 8760
    rng, x = np.random.default_rng(0), np.zeros(hours)
    for hour in range(1, hours):
        x[hour] = np.exp(-0.08) * x[hour - 1] + 10.57 * rng.standard_normal()
    scope = problem.scope(np.arange(hours, dtype=float), [x])
    costs = np.concatenate([scope[problem.stock.buy], -scope[problem.stock.sell], np.zeros(hours)])
    one = sparse.eye(hours)
    balance = sparse.hstack([-one, one, one - sparse.eye(hours, k=-1)], format="csr")
    limits = np.repeat([[0, 0.9], [0, 1], [0, 4]], hours, axis=0)
    limits[-1, 0] = 2
    start = 2.0 * (np.arange(hours) == 0)
    programme = partial(optimize.linprog, costs, A_eq=balance, b_eq=start, bounds=limits, method="highs")
    assert programme().success
    ours, theirs = best_times(partial(_solve, problem), programme, repeats=2)
    detail = f"dswitch {seconds(ours)}; HiGHS {seconds(theirs)}"
    yield Line("A year of a battery, against one linear programme", detail, ours / theirs, 10, most=True)


def _store(dates: int) -> dswitch.Problem:
    return dswitch.Problem(
        horizon=dates,
        decisions=dates,
        state={"x": {"initial": 0, "drift": "-0.1 * x", "volatility": 1}},
        stock={"gas": {"initial": 0, "max": 20, "move": [-2, 1], "buy": "5.1 + x", "sell": "5 + x"}},
    )


def _peak(function: Callable[[], Any]) -> int:
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth() -> Iterator[Line]:
    def job(levels: int, dates: int) -> Callable[[], Any]:
        return partial(_solve, _store(dates), dswitch.Markovian(points=200, levels=levels, save=2))

    for what, larger in (("levels", job(2001, 200)), ("dates", job(201, 2000))):
        small, large = best_times(job(201, 200), larger, repeats=1)
        detail = f"{seconds(small)}, then {seconds(large)}"
        yield Line(f"Ten times 200 {what}: time", detail, large / small, 12, most=True)
        small, large = _peak(job(201, 200)), _peak(larger)
        detail = f"{small / 1e6:.0f} MB, then {large / 1e6:.0f} MB"
        yield Line(f"Ten times 200 {what}: peak memory in arrays", detail, large / small, 12, most=True)


def _time_in(owner: type, name: str, function: Callable[[], Any]) -> float:
    """The least time, of three calls of the function, that one method of a class takes."""
    method, spent = getattr(owner, name), list[float]()

    def timed(*arguments: Any, **options: Any) -> Any:
        began = time.perf_counter()
        found = method(*arguments, **options)
        spent[-1] += time.perf_counter() - began
        return found

    setattr(owner, name, timed)
    try:
        for _ in range(3):
            spent.append(0.0)
            function()
    finally:
        setattr(owner, name, method)
    return min(spent)


def parts_of_a_step() -> Iterator[Line]:
    two = {name: {"initial": 0, "drift": f"-0.1 * {name}", "volatility": 1} for name in "xy"}
    for name, problem, points in (
        ("one state", _store(200), 200),
        ("two states", _store(50).replace({"state": two}), 40),
    ):
        job = partial(_solve, problem, dswitch.Markovian(points=points, levels=101, save=2))
        best, expected = _time_in(StockControl, "choose", job), _time_in(Block, "continuation", job)
        detail = f"{seconds(best)}; the expectation {seconds(expected)}"
        yield Line(f"The maximum over moves, on {name}", detail, best / expected, 1, most=True)

    plant = standard.tolling(1).problem
    power = plant.state_names[0]
    spike = {"spike": {"rate": 5, "draw": "exponential", "to": {power: f"{power} * exp(0.2 * spike)"}}}
    extent = dict.fromkeys(plant.state_names, (1, 100))
    method = dswitch.Markovian(points=160, steps=100, save=2, extent=extent)
    plain, jumping = best_times(
        *(partial(_solve, problem, method) for problem in (plant, plant.replace({"jump": spike}))), repeats=3
    )
    detail = f"{seconds(jumping)}; without it {seconds(plain)}"
    yield Line("Tolling on 160² points with a jump in power", detail, jumping / plain, 3, most=True)
