"""Where graphs run: on this machine's threads, or on a distributed client."""

from __future__ import annotations

import contextlib
import logging
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import dask.config
import dask.local
import dask.system
import dask.threaded
from dask.task_spec import TaskRef

from dswitch.errors import InputError
from dswitch.runtime.connection import Connection, LostWorkError
from dswitch.runtime.graph import Graph
from dswitch.runtime.memory import machine_memory
from dswitch.runtime.team import Alone, run_team
from dswitch.runtime.watch import Watch
from dswitch.store import outages
from dswitch.store.workspace import Memory, Workspace

if TYPE_CHECKING:
    from distributed import Client

Answer = TypeVar("Answer")

# With at most this many tasks for each thread, `map` places them itself.
_FEW_TASKS_PER_THREAD = 2
_MOST_TRIES = 4  # of one piece of work. A task that is too large for any worker would kill them for ever.
_SETTLING_SECONDS = 1.0  # before another try, for the scheduler to notice the rest of the dead

_log = logging.getLogger(__name__)


class Resources(NamedTuple):
    """What a run has to work with."""

    workers: int
    threads: int  # of each worker
    memory: float  # of each worker, in bytes
    is_share: bool = False  # whether this is one thread's part of a cluster, which has more to give

    @classmethod
    def local(cls) -> Resources:
        """This process as the only worker, with as many threads as Dask's configuration allows."""
        if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
            threads = 1
        else:
            threads = dask.config.get("num_workers", None) or dask.system.CPU_COUNT
        return cls(workers=1, threads=threads, memory=machine_memory())


class Executor:
    """Runs on `client`, or else on the current client if there is one, or else on threads.

    Attributes:
        connection: The cluster, or None on threads.
        workspace: Where the tasks write, if anywhere, so that lost work can be repeated cleanly.
    """

    def __init__(self, client: Client | None = None) -> None:
        if client is None and "distributed" in sys.modules:
            with contextlib.suppress(ValueError):
                client = sys.modules["distributed"].default_client()
        if client is not None and not hasattr(client, "scheduler_info"):
            raise InputError(f"client: expected a distributed.Client, and found a {type(client).__name__}.")
        self._start(None if client is None else Connection(client), Resources.local())

    @classmethod
    def in_this_thread(cls, memory: float) -> Executor:
        """One thread with so many bytes, whatever client there may be: for a solve within a task."""
        executor = cls.__new__(cls)
        executor._start(None, Resources(workers=1, threads=1, memory=memory, is_share=True))
        return executor

    def _start(self, connection: Connection | None, local: Resources) -> None:
        self.connection, self._local = connection, local
        self.watch = Watch(connection) if connection else None
        self.workspace: Workspace = Memory()
        self._will_repeat = False

    @property
    def resources(self) -> Resources:
        """What there is now: workers join and leave."""
        if self.connection is None:
            return self._local
        workers, machines = self.connection.workers(), self.connection.machines
        if not workers:  # an adaptive cluster starts them once it has tasks
            return Resources(1, 1, machine_memory())
        # Dask's own limit overlooks the cgroup of a batch job.
        limits = [worker["memory_limit"] for worker in workers.values()]
        limits += [machines[address].memory for address in workers.keys() & machines.keys()]
        memory = min(limit or math.inf for limit in limits)
        threads = max(worker["nthreads"] for worker in workers.values())
        return Resources(len(workers), threads, memory if memory < math.inf else machine_memory())

    def compute(self, graph: Graph, wanted: Sequence[TaskRef]) -> list[Any]:
        """Run the tasks that those in `wanted` need, and return the results of those in `wanted`."""
        if self.connection is not None:
            return self.repeat_if_lost(lambda: self._distribute(graph, wanted))
        keys = [task.key for task in wanted]
        if self._local.threads == 1:
            return list(dask.local.get_sync(graph.tasks, keys))
        # A pool of our own, so that no task still writes once this returns or is interrupted.
        with ThreadPoolExecutor(self._local.threads) as pool, outages.abandoned_on_interrupt():
            return list(dask.threaded.get(graph.tasks, keys, pool=pool))

    def repeat_if_lost(self, work: Callable[[], Answer]) -> Answer:
        """Do some work, and start it again if the cluster loses it. Where calls nest, the outermost repeats.

        Dask itself moves a lost worker's tasks to the others. But it fails a task whose workers die four
        times, which happens when many go at once, and it drops all tasks when the client's link breaks.
        """
        if self.connection is None or self._will_repeat:
            return work()
        self.workspace.keep_written()
        self._will_repeat = True
        try:
            for _ in range(_MOST_TRIES - 1):
                with contextlib.suppress(LostWorkError):
                    return work()
                _log.info("The cluster lost the work since the last checkpoint, so that is repeated.")
                self.workspace.discard_written()
                time.sleep(_SETTLING_SECONDS)
            return work()
        finally:
            self._will_repeat = False

    def call(self, function: Callable[..., Any], *arguments: object) -> Any:
        """Run one task."""
        if self.connection is None:
            return function(*arguments)
        graph = Graph()
        return self.compute(graph, [graph.add(function, *arguments)])[0]

    def team(self, function: Callable[..., Any], shared: object, size: int) -> list[Any]:
        """function(shared, member) on each of `size` workers at once. Use it in `repeat_if_lost`."""
        if self.connection is None or self.watch is None or size == 1:
            return [self.call(function, shared, Alone())]
        with self.connection.errors(), self.watch.running(size):
            return run_team(self.connection.client, function, shared, size)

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
        """What the function returns or raises on each worker, by its name. Threads count as no worker."""
        if (connection := self.connection) is None:
            return {}
        answers = self.repeat_if_lost(lambda: connection.on_every_worker(function))
        return {connection.name(address): answer for address, answer in answers.items()}

    def _distribute(self, graph: Graph, wanted: Sequence[TaskRef]) -> list[Any]:
        """`compute` on the cluster, with each task that has a place sent to the worker at that place."""
        assert self.connection is not None and self.watch is not None
        graph, wanted = graph.unsent(wanted)
        workers = sorted(self.connection.workers()) if graph.places else []
        homes = {key: [workers[int(place * len(workers))]] for key, place in graph.places.items() if workers}
        # Only a preference, so that the tasks of a lost worker go to the others.
        placed = (
            dask.annotate(workers=lambda key: homes.get(key, workers), allow_other_workers=True)
            if homes
            else contextlib.nullcontext()
        )
        width = max(len(set(graph.places.values())), len(wanted))
        with self.connection.errors(), self.watch.running(width), placed, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return list(self.connection.client.get(graph.tasks, [task.key for task in wanted]))
