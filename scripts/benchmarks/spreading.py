"""How a solve would spread over many workers, measured on few cores by CPU time and bytes. Linux only.

The speed-up is the CPU time on one core, over that of the busiest process: a worker, or the client with
its scheduler. Waiting is not counted, so it is the most that so many cores could gain. Bytes are those
that crossed loopback or were read from files, so keep the machine idle.
"""

import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import dask.config
import numpy as np
import psutil
import standard
from distributed import Client, LocalCluster

import dswitch
from benchmarks.timing import Line, seconds
from dswitch import Marginal, Markovian, solver
from dswitch.runtime.capacity import Capacity, format_bytes
from dswitch.runtime.executor import Resources

_MEMORY = 8e9
_RESTING_SECONDS = 5
# Dask's own monitors would count as work, since the run takes longer than it would on real cores.
_QUIET = {
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "2s",
}


class Load(NamedTuple):
    busiest: float  # CPU seconds
    moved: float  # bytes
    tasks: int


def _solve(problem: dswitch.Problem, method: Any, **where: Any) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dswitch.solve(problem, method, progress=False, **where)


def _one_core(problem: dswitch.Problem, method: Any) -> float:
    with dask.config.set(scheduler="sync"):
        began = time.process_time()
        _solve(problem, method)
        return time.process_time() - began


def _warm() -> None:
    """Load the libraries and the kernels."""
    for method in (Markovian(points=400, steps=100, save=2), Marginal(paths=2000)):
        _one_core(standard.tolling(1).problem, method)


@contextmanager
def _cluster(workers: int, processes: bool) -> Iterator[Client]:
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "processes": processes}
    scheduler = {"dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set(_QUIET),
        LocalCluster(
            n_workers=workers, threads_per_worker=1, memory_limit=_MEMORY, scheduler_kwargs=scheduler, **local
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def _load(client: Any, problem: dswitch.Problem, method: Any) -> Load:
    processes = [psutil.Process(), *psutil.Process().children()]

    def counters() -> tuple[np.ndarray, int, int]:
        read = sum(process.io_counters().read_chars for process in processes)
        cpu = np.array([sum(process.cpu_times()[:2]) for process in processes])
        return (
            cpu,
            read + psutil.net_io_counters(pernic=True)["lo"].bytes_sent,
            client.cluster.scheduler.n_tasks,
        )

    first = counters()
    time.sleep(_RESTING_SECONDS)
    before, began = counters(), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        _solve(problem, method, store=folder, client=client)
    after, share = counters(), (time.perf_counter() - began) / _RESTING_SECONDS
    cpu, moved = (after[i] - before[i] - share * (before[i] - first[i]) for i in (0, 1))
    return Load(float(np.max(cpu)), float(moved), after[2] - before[2])


def many_workers() -> Iterator[Line]:
    _warm()
    fine, five = Markovian(points=256, steps=100, save=2), Markovian(points=28, save=2)
    for name, problem, method, workers, speed_up, slices in (
        ("Tolling on 256³ points", standard.tolling(2).problem, fine, 16, 9, 0.75),
        ("Max-call on 28⁵ points", standard.max_call(5).problem, five, 16, 5, 4),
        ("Tolling on 2,000,000 paths", standard.tolling(9).problem, Marginal(paths=2_000_000), 32, 20, 0),
    ):
        alone = _one_core(problem, method)
        with _cluster(workers, processes=True) as client:
            for address in client.nthreads():
                client.submit(_warm, workers=[address], pure=False).result()
            load = _load(client, problem, method)
        detail = f"{seconds(alone)} on one core, {seconds(load.busiest)} on the busiest"
        yield Line(f"{name}: speed-up on {workers} workers", detail, alone / load.busiest, speed_up)
        if slices:
            size = 8 * len(problem.regimes) * method.points ** len(problem.states)
            moved = load.moved / problem.decisions / size
            yield Line(f"{name}: slices moved in a step", format_bytes(load.moved), moved, slices, most=True)


def finer_lattices() -> Iterator[Line]:
    _warm()
    for fuels, sizes in ((1, (400, 1600)), (2, (64, 256))):
        problem = standard.tolling(fuels).problem
        small, large = (
            _one_core(problem, Markovian(points=n, steps=100, save=2)) / (300 * n ** (fuels + 1))
            for n in sizes
        )
        case = f"The cost of a value on {fuels + 1} states, at {sizes[1]} points against {sizes[0]}"
        yield Line(case, f"{large * 1e9:.1f} ns against {small * 1e9:.1f} ns", large / small, 1, most=True)


def counts() -> Iterator[Line]:
    """The counts of `dswitch check` against real ones. No time is measured, so workers share a process."""
    _warm()  # or the files that are read on first use would count as traffic
    short = {"horizon": 0.15, "decisions": 30}
    cases = {
        "192³ points": (standard.tolling(2).problem, Markovian(points=192, steps=30, save=2)),
        "400,000 paths": (standard.tolling(9).problem, Marginal(paths=400_000)),
    }
    for workers in (8, 24):
        with _cluster(workers, processes=False) as client:
            for name, (whole, method) in cases.items():
                problem = dswitch.Problem(**whole.source | short)
                expected = solver.plan(problem, method).forecast(
                    Capacity(Resources(workers, 1, _MEMORY), 1e12)
                )
                load = _load(client, problem, method)
                for what, model, real in (
                    ("tasks", expected.step.tasks, load.tasks / expected.steps),
                    ("bytes", expected.step.sent, load.moved / expected.steps),
                ):
                    case, detail = (
                        f"The {what} of a step: {name}, {workers} workers",
                        f"{real:.3g}; model {model:.3g}",
                    )
                    yield Line(case, detail, max(model / real, real / model), 1.2, most=True)
