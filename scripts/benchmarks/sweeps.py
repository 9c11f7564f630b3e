"""A sweep of many small cases on two workers, beside a plain loop over them."""

import itertools
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import psutil

import dswitch
from benchmarks.cluster import local_workers
from benchmarks.timing import Line, best_times, seconds

_PROBLEM = dswitch.Problem(
    horizon=1.0,
    discount=0.1,
    decisions=12,
    parameters={"strike": 0.2},
    state={"x": {"initial": 0.0, "drift": "-2 * x", "volatility": 1.0}},
    regime={"off": {}, "on": {"profit": "x - strike"}},
    cost={"default": 0.02},
)
_OVER = {
    "parameters.strike": np.linspace(-0.3, 0.3, 40).tolist(),
    "state.x.volatility": np.linspace(0.5, 1.5, 25).tolist(),
}


def _loop() -> np.ndarray:
    cases = (dict(zip(_OVER, values, strict=True)) for values in itertools.product(*_OVER.values()))
    return np.array([dswitch.solve(_PROBLEM.replace(case), progress=False).initial_value for case in cases])


def _sweep(client: Any) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        table = dswitch.sweep(_PROBLEM, _OVER, store=folder, client=client, progress=False)
    return table.initial_value.values.reshape(-1, table.sizes["regime"])


def _processor_seconds() -> float:
    """Of this process, which holds the scheduler, and of its children."""
    own = psutil.Process()
    return sum(sum(process.cpu_times()[:2]) for process in (own, *own.children()))


def small_cases() -> Iterator[Line]:
    values, used = {}, {}

    def record(name: str, function: Callable[[], np.ndarray]) -> None:
        before = _processor_seconds()
        values[name] = function()
        used[name] = min(_processor_seconds() - before, used.get(name, np.inf))

    # The loop has a process of its own, since here `solve` would take the client by default.
    with ProcessPoolExecutor(1, get_context("spawn")) as process, local_workers(2) as client:
        alone, swept = best_times(
            lambda: record("loop", lambda: process.submit(_loop).result()),
            lambda: record("sweep", lambda: _sweep(client)),
            repeats=1,
        )
    np.testing.assert_array_equal(values["sweep"], values["loop"])
    case = f"{len(values['loop']):,} small cases on two workers"
    detail = f"{seconds(swept)}, store included; a plain loop {seconds(alone)}"
    yield Line(f"{case}: time, against half of a loop's", detail, swept / (alone / 2), 1.25, most=True)
    detail = f"{seconds(used['sweep'])} in all processes; a plain loop {seconds(used['loop'])}"
    yield Line(
        f"{case}: processor time, against a loop's", detail, used["sweep"] / used["loop"], 1.25, most=True
    )
