"""Worker processes: what they gain, what they cost, and a lattice that none of them could hold."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import standard

import dswitch
from benchmarks.timing import Line, best_times, duration, peak_memory, seconds
from dswitch.cluster.launch import connect
from dswitch.markovian import kernels, kinks, step
from dswitch.markovian.coarse import kernels as coarse_kernels
from dswitch.runtime.capacity import format_bytes
from dswitch.runtime.executor import Executor
from dswitch.runtime.graph import Graph
from dswitch.store import starting
from dswitch.store.claim import Claim
from dswitch.store.schema import WORK, Field, identity

_FINE = dswitch.Markovian(points=192, steps=60, save=2)
_TOLLING = dswitch.Problem(**standard.tolling(2).problem.source | {"horizon": 0.3, "decisions": 60})


@contextmanager
def local_workers(count: int, memory: str = "8GB") -> Iterator[Any]:
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "cluster.toml")).write_text(
            f'kind = "local"\nworkers = {count}\n[options]\nmemory = "{memory}"\n'
        )
        with connect(cluster=str(file)) as client:
            client.run(_warm)
            yield client


def _warm() -> None:
    """Load the kernels."""
    for method in (dswitch.Markovian(points=8), dswitch.Marginal(paths=200)):
        dswitch.solve(dswitch.load("swing"), method, progress=False)


def _solve(problem: dswitch.Problem, method: Any, client: Any) -> float:
    with tempfile.TemporaryDirectory() as folder:
        return duration(partial(dswitch.solve, problem, method, store=folder, client=client, progress=False))


def start_up() -> Iterator[Line]:
    def run(*words: str) -> Callable[[], Any]:
        return partial(subprocess.run, [sys.executable, *words], check=True, capture_output=True)

    with tempfile.TemporaryDirectory() as folder:
        solve = run(
            "-m", "dswitch", "solve", "swing", "--set", "parameters.strike=41", "-o", folder, "--overwrite"
        )
        whole, imports = best_times(
            solve, run("-c", "import dask.array, distributed, numba, numpy, xarray, zarr"), repeats=5
        )
    detail = f"{seconds(whole)}; importing the libraries {seconds(imports)}"
    yield Line(
        "A second `dswitch solve`, in seconds more than the imports", detail, whole - imports, 1, most=True
    )


def _time_kernels(dask_worker: Any) -> None:
    dask_worker.in_kernels = 0.0

    def timed(kernel: Any, *arguments: Any) -> None:
        began = time.perf_counter()
        kernel(*arguments)
        dask_worker.in_kernels += time.perf_counter() - began

    for module, name in (
        (kernels, "smooth"),
        (kernels, "across"),
        (kernels, "along"),
        (coarse_kernels, "across"),
        (coarse_kernels, "along"),
        (step, "switch_into"),
        (kinks, "correct"),
    ):
        setattr(module, name, partial(timed, getattr(module, name)))


def overhead() -> Iterator[Line]:
    with local_workers(2) as client:
        client.run(_time_kernels)
        whole = _solve(_TOLLING, _FINE, client)
        inside = sum(client.run(lambda dask_worker: dask_worker.in_kernels).values()) / 2
    detail = f"{seconds(whole)}; in kernels {seconds(inside)} for each worker"
    yield Line("Tolling on 192³ points, two workers, store included", detail, whole / inside, 1.4, most=True)


def two_workers() -> Iterator[Line]:
    for name, problem, method in (
        ("lattice of 192³ points", _TOLLING, _FINE),
        (
            "tree on 10 states and 2,000,000 paths",
            standard.max_call(10).problem,
            dswitch.Marginal(paths=2_000_000),
        ),
    ):
        with local_workers(1) as one, local_workers(1) as other, local_workers(2) as two:
            solve = partial(_solve, problem, method)
            alone, together, apart = best_times(
                partial(solve, one), partial(solve, two), partial(_at_once, solve, one, other), repeats=3
            )
        detail = (
            f"{seconds(alone)}, then {seconds(together)}; "
            f"two separate solves at once gain {2 * alone / apart:.3g}"
        )
        yield Line(f"Two workers against one: {name}", detail, alone / together, 1.7)


def _at_once(solve: Callable[[Any], float], *clients: Any) -> None:
    """Solves that share nothing but the machine show the most that a second core can give."""
    with ThreadPoolExecutor() as pool:
        list(pool.map(solve, clients))


def large_slice() -> Iterator[Line]:
    states = "".join(f"[state.{name}]\ninitial = 0\ndrift = '-{name}'\nvolatility = 1\n" for name in "xyz")
    regimes = "".join(f"[regime.level{i}]\nprofit = '{i} * (x - y - z) - {0.1 * i * i}'\n" for i in range(4))
    extent = ", ".join(f"{name} = [-3, 3]" for name in "xyz")
    text = (
        f"horizon = 6e-4\ndecisions = 3\n{states}{regimes}[cost]\ndefault = "
        "1e-5\n[correlation]\ndefault = 0.5\n"
    )
    text += f"[method]\nsteps = 3\npoints = 512\nsave = 1\nextent = {{ {extent} }}\n"
    with tempfile.TemporaryDirectory() as folder, local_workers(2, "1GB") as client:
        (file := Path(folder, "large.toml")).write_text(text)
        check = [
            sys.executable,
            "-m",
            "dswitch",
            "check",
            file,
            "--workers",
            "2",
            "--memory",
            "1GB",
            "--json",
        ]
        predicted, before = json.loads(subprocess.check_output(check))["memory"], set(client.nthreads())
        took, peaks = _solve(dswitch.load(file), None, client), client.run(peak_memory)
        assert set(peaks) == before, "a worker was restarted"
    peak = max(peaks.values())
    detail = (
        f"a slice of {format_bytes(512**3 * 4 * 8)}, 3 steps in {seconds(took)}; peak {format_bytes(peak)}, "
        f"predicted {format_bytes(predicted)}"
    )
    yield Line(
        "512³ points on two workers of 1 GB", detail, max(peak / predicted, predicted / peak), 1.5, most=True
    )


def _nothing(*_: Any) -> None:
    return None


def costs() -> Iterator[str]:
    """The constants of docs/sizing.md."""
    with local_workers(2) as client:
        executor, (first, second) = Executor(client), client.nthreads()

        def chain(length: int) -> None:
            graph, ends = Graph(), [None] * 8
            for _ in range(length):
                ends = [graph.add(_nothing, ends[i], ends[i - 1]) for i in range(8)]
            executor.compute(graph, ends)

        def send(count: int) -> float:
            array = client.submit(np.random.default_rng(0).random, count, workers=[first], pure=False)
            client.submit(_nothing, array, workers=[first], pure=False).result()
            return duration(client.submit(_nothing, array, workers=[second], pure=False).result)

        one, many = best_times(partial(chain, 1), partial(chain, 251), repeats=3)
        small, large = (min(send(count) for _ in range(5)) for count in (1, 2**23))
    with starting.temporary_location() as location, Claim(location) as claim:
        attrs = identity('{"state": {}}', {"seed": 0})
        store = starting.begin(claim, attrs, starting.Survey(), location.free_bytes())
        array, values = (
            store.array(Field(f"{WORK}/a", ("x",), (2**22,), (2**22,))),
            np.random.default_rng(0).random(2**22),
        )
        write, read = best_times(
            partial(array.__setitem__, slice(None), values), partial(array.__getitem__, slice(None))
        )
    yield f"| Scheduling | {seconds((many - one) / 2000)} a task, and {seconds(one)} a graph | | | |"
    yield f"| Sending between workers, on loopback | {format_bytes(2**26 / (large - small))}/s | | | |"
    yield (
        f"| Checkpoints, in the page cache | written at {format_bytes(2**25 / write)}/s, "
        f"read at {format_bytes(2**25 / read)}/s | | | |"
    )
