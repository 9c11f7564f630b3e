"""Where graphs run: on this machine's threads, or on a distributed client."""

from __future__ import annotations

import contextlib
import math
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import dask.config
import dask.local
import dask.system
import dask.threaded
import psutil
from dask.task_spec import TaskRef
from dask.typing import Key

from dswitch.errors import InputError, RunError
from dswitch.runtime.graph import Graph
from dswitch.runtime.team import Alone, run_team
from dswitch.runtime.watch import watching
from dswitch.version import __version__

if TYPE_CHECKING:
    from distributed import Client

# With at most this many tasks for each thread, `map` places them itself.
_FEW_TASKS_PER_THREAD = 2


class Resources(NamedTuple):
    """What a run has to work with."""

    workers: int
    threads: int  # of each worker
    memory: float  # of each worker, in bytes

    @classmethod
    def local(cls) -> Resources:
        """This process as the only worker, with as many threads as Dask's configuration allows."""
        if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
            threads = 1
        else:
            threads = dask.config.get("num_workers", None) or dask.system.CPU_COUNT
        return cls(workers=1, threads=threads, memory=machine_memory())


@cache
def machine_memory() -> float:
    """In bytes: the physical memory, or the container's limit if that is less."""
    limits = [float(psutil.virtual_memory().total)]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(float(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


class Executor:
    """Runs on `client`, or else on the current client if there is one, or else on threads."""

    def __init__(self, client: Client | None = None) -> None:
        if client is None and "distributed" in sys.modules:
            with contextlib.suppress(ValueError):
                client = sys.modules["distributed"].default_client()
        if client is not None and not hasattr(client, "scheduler_info"):
            raise InputError(f"client: expected a distributed.Client, and found a {type(client).__name__}.")
        self.client: Any = client  # distributed's own methods have no types
        self._resources = Resources.local()
        if client is not None:
            self._check_versions()

    @property
    def resources(self) -> Resources:
        """What there is now: workers join and leave."""
        if self.client is None:
            return self._resources
        workers = self._workers().values()
        if not workers:  # an adaptive cluster starts them once it has tasks
            return Resources(1, 1, machine_memory())
        memory = min(worker["memory_limit"] or math.inf for worker in workers)
        return Resources(
            len(workers),
            max(w["nthreads"] for w in workers),
            memory if memory < math.inf else machine_memory(),
        )

    def compute(self, graph: Graph, wanted: Sequence[TaskRef]) -> list[Any]:
        """Run the tasks that those in `wanted` need, and return the results of those in `wanted`."""
        keys = [task.key for task in wanted]
        if self.client is not None:
            return self._distribute(graph, keys)
        if self._resources.threads == 1:
            return list(dask.local.get_sync(graph.tasks, keys))
        # A pool of our own, so that no task still writes once this returns or is interrupted.
        with ThreadPoolExecutor(self._resources.threads) as pool:
            return list(dask.threaded.get(graph.tasks, keys, pool=pool))

    def call(self, function: Callable[..., Any], *arguments: object) -> Any:
        """Run one task."""
        if self.client is None:
            return function(*arguments)
        graph = Graph()
        return self.compute(graph, [graph.add(function, *arguments)])[0]

    def team(self, function: Callable[..., Any], shared: object, size: int) -> list[Any]:
        """function(shared, member) on each of `size` workers at once. It may raise `TeamLostError`."""
        if size == 1:
            return [self.call(function, shared, Alone())]
        with self._cluster_errors(), watching(self.client):
            return run_team(self.client, function, shared, size)

    def map(self, function: Callable[..., Any], shared: object, items: Iterable[object]) -> list[Any]:
        """function(shared, item) for each item."""
        graph, items, resources = Graph(), list(items), self.resources
        common = graph.data(shared)
        # Dask deals out many tasks evenly, but gives a few all to the worker that holds what they share.
        few = len(items) <= _FEW_TASKS_PER_THREAD * resources.workers * resources.threads
        places = [i / len(items) if few else None for i in range(len(items))]
        tasks = [graph.add(function, common, item, place=at) for item, at in zip(items, places, strict=True)]
        return self.compute(graph, tasks)

    def on_every_worker(self, function: Callable[[], object]) -> dict[str, object]:
        """What the function returns or raises on each worker, by its address. Threads count as no worker."""
        if self.client is None:
            return {}
        with self._cluster_errors():
            return dict(self.client.run(function, on_error="return"))

    def _distribute(self, graph: Graph, keys: list[Key]) -> list[Any]:
        """`compute` on the cluster, with each task that has a place sent to the worker at that place."""
        workers = sorted(self._workers()) if graph.places else []
        homes = {key: [workers[int(place * len(workers))]] for key, place in graph.places.items() if workers}
        # Only a preference, so that the tasks of a lost worker go to the others.
        placed = (
            dask.annotate(workers=lambda key: homes.get(key, workers), allow_other_workers=True)
            if homes
            else contextlib.nullcontext()
        )
        with self._cluster_errors(), watching(self.client), placed, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return list(self.client.get(graph.tasks, keys))

    def _workers(self) -> dict[str, dict[str, Any]]:
        """What the scheduler knows of each worker, by its address."""
        with self._cluster_errors():
            return dict(self.client.scheduler_info(n_workers=-1).get("workers", {}))

    @contextlib.contextmanager
    def _cluster_errors(self) -> Iterator[None]:
        """Put the loss of workers or of the scheduler into words."""
        import distributed

        try:
            yield
        except distributed.KilledWorker as error:
            raise RunError(
                "Several workers in turn died on one task. If a queue ended them, repeat the command: with a "
                "store, the run resumes. Otherwise they most likely ran out of memory. Give them more memory "
                "or fewer threads, or lower method.chunk or method.nodes."
            ) from error
        except Exception as error:
            lost = isinstance(error, distributed.CancelledError | distributed.comm.CommClosedError)
            if lost or self.client.status != "running":
                raise RunError(
                    "The cluster went away. With a store, repeating the command resumes the run."
                ) from error
            raise

    def _check_versions(self) -> None:
        """Refuse workers with another release of dswitch, which could give other numbers."""

        def version() -> str:  # nested, so that it is sent by value to workers that lack dswitch
            import importlib

            try:
                return str(importlib.import_module("dswitch.version").__version__)
            except ImportError:
                return "not installed"

        for address, found in self.on_every_worker(version).items():
            if isinstance(found, str) and found != __version__:
                raise InputError(
                    f"Worker {address}: dswitch is {found} there, and {__version__} here. "
                    "Install the same version on the scheduler and on every worker."
                )
