"""A run's dealings with a Dask client: which workers there are, whether they will do, and their faults."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

from dswitch.errors import InputError, RunError, worker_of
from dswitch.version import __version__

if TYPE_CHECKING:
    from distributed import Client

_SAME_VERSION = "Install the same version on the scheduler and on every worker."
_POLL_SECONDS = 0.1


class LostWorkError(RunError):
    """Tasks were lost with their workers, or with the link to the scheduler. The cluster itself lives on."""


class DeadWorkersError(LostWorkError):
    """Several workers in turn died on one task, which may itself be the cause."""


class Machine(NamedTuple):
    """Where a scheduler or a worker runs."""

    host: str
    version: str  # of dswitch
    memory: float  # that the process may use, in bytes; 0 if it cannot tell


class Connection:
    """A client whose scheduler and workers have this release of dswitch, and so give the same numbers."""

    def __init__(self, client: Client) -> None:
        self.client: Any = client  # distributed's own methods have no types
        self.machines: dict[str, Machine] = {}  # of the workers that have been checked, by address
        self.scheduler = self._check_scheduler()
        self.check_workers()

    def workers(self) -> dict[str, dict[str, Any]]:
        """What the scheduler knows of each worker, by its address."""
        with self.errors():
            return dict(self.client.scheduler_info(n_workers=-1).get("workers", {}))

    def name(self, address: str) -> str:
        """A worker, as messages show it."""
        return f"{address} on {self.machines[address].host}" if address in self.machines else address

    def on_every_worker(
        self, function: Callable[[], object], among: list[str] | None = None
    ) -> dict[str, object]:
        """What the function returns or raises on each worker, by its address."""

        async def in_a_thread() -> object:  # so that the worker's heartbeat goes on
            import asyncio

            return await asyncio.to_thread(function)

        with self.errors():
            return dict(self.client.run(in_a_thread, workers=among, on_error="return"))

    def check_workers(self, among: list[str] | None = None) -> None:
        answers = self.on_every_worker(_self_description(), among)
        # Any other answer is the error of a worker that has just left.
        found = {
            address: Machine(*answer) for address, answer in answers.items() if isinstance(answer, tuple)
        }
        self.machines = self.machines | found
        for address, machine in found.items():
            _require_version(f"Worker {self.name(address)}", machine)

    @contextlib.contextmanager
    def errors(self) -> Iterator[None]:
        """Put the loss of workers or of the scheduler into words, and say where a task's fault arose."""
        import distributed

        self._await_reconnection()
        try:
            yield
        except distributed.KilledWorker as error:
            self._check_known_workers()
            raise DeadWorkersError(
                "Several workers in turn died on one task, the last being "
                f"{self.name(error.last_worker.address)}. If a queue ended them, repeat the command: with a "
                "store, the run resumes. Otherwise they most likely ran out of memory. Give them more memory "
                "or fewer threads, or lower method.chunk or method.nodes. Workers that die as soon as they "
                "join may lack dswitch."
            ) from error
        except RunError as error:
            if worker := worker_of(error):
                raise RunError(f"{error} The worker is {worker}.") from error
            raise
        except Exception as error:
            is_cut_off = isinstance(error, distributed.CancelledError | distributed.comm.CommClosedError)
            if not is_cut_off and self.client.status == "running":
                self._check_known_workers()
                raise
            time.sleep(_POLL_SECONDS)  # for the client to notice too
            self._await_reconnection()
            raise LostWorkError(
                "The link to the scheduler keeps breaking. With a store, repeat the command to resume."
            ) from error

    def _await_reconnection(self) -> None:
        """A client that has lost its scheduler tries again for its own `timeout`, and then closes."""
        while self.client.status == "connecting":
            time.sleep(_POLL_SECONDS)
        if self.client.status != "running":
            raise RunError(
                "The cluster went away. With a store, repeating the command resumes the run."
            ) from None

    def _check_scheduler(self) -> Machine:
        with self.errors():
            machine = Machine(*self.client.run_on_scheduler(_self_description()))
        _require_version(f"The scheduler {self.client.scheduler.address} on {machine.host}", machine)
        return machine

    def _check_known_workers(self) -> None:
        """A worker that joined late without dswitch fails its tasks in ways that name no cause."""
        for address, machine in self.machines.items():
            _require_version(f"Worker {self.name(address)}", machine, RunError)


def _require_version(who: str, machine: Machine, failure: type[Exception] = InputError) -> None:
    if machine.version != __version__:
        raise failure(f"{who}: dswitch is {machine.version} there, and {__version__} here. {_SAME_VERSION}")


def _self_description() -> Callable[[], tuple[str, str, float]]:
    """A function that gives a `Machine`'s fields. Being nested, it can run where dswitch is absent."""

    def describe() -> tuple[str, str, float]:
        import importlib
        import socket

        version, memory = "not installed", 0.0
        try:
            version = importlib.import_module("dswitch.version").__version__
            memory = importlib.import_module("dswitch.runtime.memory").machine_memory()
        except ImportError:
            pass
        return socket.gethostname(), version, memory

    return describe
