"""Whether workers see the client's files, and sending them the stored arrays that they do not."""

import io
import pickle
from functools import partial
from typing import Any, TypeVar

import cloudpickle
import dask.array

from dswitch.errors import InputError
from dswitch.runtime.capacity import format_bytes
from dswitch.runtime.executor import Executor
from dswitch.runtime.memory import machine_memory
from dswitch.store.checksums import METADATA, digest
from dswitch.store.claim import Claim, check_visible
from dswitch.store.location import Location
from dswitch.store.reading import location_of

Job = TypeVar("Job")

SHARED_STORAGE = "on a file system that every worker mounts at the same path, or on s3://"
# Of the least memory of the client, the scheduler and any worker. Each holds a few copies on the way.
_SENT_SHARE = 0.2
_LOOK_SECONDS = 5.0  # that a worker waits for a store that does not answer


def unseen_by_workers(claim: Claim, executor: Executor) -> str:
    """Why some worker cannot use a claimed store. Empty if all can."""
    for worker, answer in executor.on_every_worker(
        partial(check_visible, claim.location, claim.token)
    ).items():
        if isinstance(answer, InputError):  # any other error is that of a worker that has just left
            return f"{answer} The worker is {worker}."
    return ""


def self_contained(job: Job, executor: Executor) -> Job:
    """What tasks share, with its lazy arrays read into memory if a worker could not read them itself.

    `job` is any object that holds parts of finished results, such as a policy's rule.
    """
    if executor.connection is None:
        return job
    pickled = io.BytesIO()
    finder = _ArrayFinder(pickled)
    finder.dump(job)
    if not finder.arrays:
        return job
    stores = _StoreFinder.stores_of(finder.arrays)
    blind = [(store, worker) for store in stores for worker in _blind_workers(store, executor)]
    size = sum(array.nbytes for array in finder.arrays)
    most = _SENT_SHARE * min(
        machine_memory(), executor.connection.scheduler.memory, executor.resources.memory
    )
    if size > most and blind:
        store, worker = blind[0]
        raise InputError(
            f"{store}: the worker {worker} cannot read it, and the {format_bytes(size)} that it needs is "
            f"more than the {format_bytes(most)} that can be sent through Dask. "
            f"Put the store {SHARED_STORAGE}."
        )
    is_surely_seen = stores and not blind and executor.connection.workers()
    if size > most or is_surely_seen:
        return job
    loaded = [array.compute(scheduler="threads") for array in finder.arrays]
    return _ArrayPlacer(pickled.getvalue(), loaded).load()


def _blind_workers(store: Location, executor: Executor) -> list[str]:
    """The workers that do not find this very result at its address."""
    own = _root_digest(store)
    answers = executor.on_every_worker(partial(_root_digest, store.waiting(_LOOK_SECONDS)))
    return [worker for worker, answer in answers.items() if answer != own]


def _root_digest(store: Location) -> str:
    return digest(store.read_bytes(METADATA) or b"")


class _ArrayFinder(cloudpickle.Pickler):
    """Pickles an object, but sets its Dask arrays aside."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.arrays: list[dask.array.Array] = []

    def persistent_id(self, value: object) -> int | None:
        if not isinstance(value, dask.array.Array):
            return None
        if all(value is not known for known in self.arrays):
            self.arrays.append(value)
        return next(i for i, known in enumerate(self.arrays) if known is value)


class _ArrayPlacer(pickle.Unpickler):
    """Unpickles what `_ArrayFinder` wrote, with other arrays in the places of those that it set aside."""

    def __init__(self, pickled: bytes, arrays: list[Any]) -> None:
        super().__init__(io.BytesIO(pickled))
        self._arrays = arrays

    def persistent_load(self, index: int) -> Any:
        return self._arrays[index]


class _StoreFinder(cloudpickle.Pickler):
    """Goes through lazy arrays as pickling does, to find the stores that they read."""

    found: dict[str, Location]

    @classmethod
    def stores_of(cls, arrays: list[dask.array.Array]) -> list[Location]:
        finder = cls(io.BytesIO())
        finder.found = {}
        finder.dump(arrays)
        return list(finder.found.values())

    def persistent_id(self, value: object) -> None:
        if location := location_of(value):
            self.found[location.url] = location
