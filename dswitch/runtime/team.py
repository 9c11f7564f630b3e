"""A *team*: one task on each of several workers, which swap arrays over Dask's own connections.

The scheduler sees one task for each worker, however many arrays they swap. Members wait for each other,
so the team stands or falls as a whole. If a worker or a connection is lost, the client cancels every
member and raises `TeamLostError`, and its caller starts again from a checkpoint.
"""

from __future__ import annotations

import asyncio
import contextlib
import math
import queue
import threading
import time
import uuid
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import dask
import numpy as np

from dswitch.runtime.connection import LostWorkError
from dswitch.runtime.graph import Graph

_HANDLER = "dswitch_listen"
_LOOK_SECONDS = 0.5  # between looks at whether waiting is still of any use
_REPORT_SECONDS = 3.0  # for the member that failed first to report why


class TeamLostError(LostWorkError):
    """A member's worker left, or a connection between two members broke."""


class Member(Protocol):
    """What a team's task is given."""

    rank: int

    def swap(self, outgoing: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
        """Send an array to each of some members, and wait for one from each of them.

        The arrays that are sent must not be changed afterwards.
        """


class Alone:
    """The only member of its team."""

    rank = 0

    def swap(self, outgoing: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
        return {}


def run_team(client: Any, function: Callable[..., Any], shared: object, size: int) -> list[Any]:
    """function(shared, member) on each of `size` workers."""
    workers = client.scheduler_info(n_workers=-1).get("workers", {})
    # Workers that are paused or retiring come last. Neighbours in this order tend to share a host.
    addresses = sorted(workers, key=lambda address: (workers[address].get("status") != "running", address))
    if len(addresses := addresses[:size]) < size:
        raise TeamLostError("A worker left.")
    _on_each(client, addresses, _install, None)
    return _on_each(client, addresses, _serve, (function, shared, uuid.uuid4().hex, addresses))


def _on_each(client: Any, addresses: list[str], function: Callable[..., Any], shared: object) -> list[Any]:
    """function(shared, rank), pinned to each worker. Dask alone would wait for ever for one that is gone."""
    import distributed

    graph = Graph()
    common = graph.data(shared)
    homes = {graph.add(function, common, rank).key: [address] for rank, address in enumerate(addresses)}
    with dask.annotate(workers=lambda key: homes.get(key, addresses), allow_other_workers=False):
        futures = client.get(graph.tasks, list(homes), sync=False)
    try:
        _wait(client, futures, addresses)
        for error in (future.exception() for future in futures if future.status == "error"):
            if not isinstance(error, TeamLostError | distributed.KilledWorker):
                raise error
        if all(future.status == "finished" for future in futures):
            return _gather(client, futures, addresses)
        raise TeamLostError(
            "Workers keep leaving, or their connections to each other keep breaking. If a queue ended them, "
            "repeat the command: with a store, the run resumes. Otherwise give them more memory or fewer "
            "threads, and check that they can connect to each other."
        )
    finally:
        for future in futures:
            future.release()


def _wait(client: Any, futures: list[Any], addresses: list[str]) -> None:
    """Until every task has ended, a worker has left, or a while has passed since a task failed."""
    ended, deadline = threading.Event(), math.inf
    for future in futures:
        future.add_done_callback(lambda _: ended.set())
    while not all(future.done() for future in futures) and time.monotonic() < deadline:
        if not ended.wait(_LOOK_SECONDS) and not set(addresses) <= set(client.nthreads()):
            return
        ended.clear()
        if any(future.status not in ("pending", "finished") for future in futures):
            deadline = min(deadline, time.monotonic() + _REPORT_SECONDS)


def _gather(client: Any, futures: list[Any], addresses: list[str]) -> list[Any]:
    """A worker may still leave with its result, which could then never be computed again."""
    gathering = asyncio.run_coroutine_threadsafe(_results(client, futures), client.loop.asyncio_loop)
    try:
        while True:
            with contextlib.suppress(TimeoutError):
                return gathering.result(_LOOK_SECONDS)
            if not set(addresses) <= set(client.nthreads()):
                raise TeamLostError("A worker left.")
    finally:
        gathering.cancel()


async def _results(client: Any, futures: list[Any]) -> list[Any]:
    return list(await client.gather(futures, asynchronous=True))


class _Inbox:
    """What a member has been sent, in order, by each of the others. None says that a link has closed."""

    def __init__(self) -> None:
        self.is_claimed = False
        self._queues: dict[int, queue.SimpleQueue[np.ndarray | None]] = {}

    def of(self, sender: int) -> queue.SimpleQueue[np.ndarray | None]:
        return self._queues.setdefault(sender, queue.SimpleQueue())


_INBOXES: dict[tuple[str, int], _Inbox] = {}  # by team and rank, since workers may share a process


def _install(shared: None, rank: int) -> None:
    import distributed

    distributed.get_worker().handlers[_HANDLER] = _listen


async def _listen(comm: Any, team: str, sender: int, receiver: int) -> None:
    """A worker's handler for one link. It runs until the sender closes that, or dies."""
    inbox = _INBOXES.setdefault((team, receiver), _Inbox())
    try:
        with contextlib.suppress(OSError):
            while True:
                inbox.of(sender).put((await comm.read())["array"])
    finally:
        inbox.of(sender).put(None)
        if not inbox.is_claimed:
            _INBOXES.pop((team, receiver), None)


def _serve(job: tuple[Callable[..., Any], object, str, list[str]], rank: int) -> object:
    import distributed

    function, shared, team, addresses = job
    worker = distributed.get_worker()
    if _HANDLER not in worker.handlers:
        raise TeamLostError("A worker was restarted.")
    # Give up the task's slot. Otherwise two teams could each hold a worker that the other waits for.
    distributed.secede()
    with contextlib.closing(_LinkedMember(worker, team, addresses, rank)) as member:
        return function(shared, member)


class _LinkedMember:
    """`Member` on a worker. It has a connection of its own to each member that it sends to."""

    def __init__(self, worker: Any, team: str, addresses: list[str], rank: int) -> None:
        self.rank, self._worker, self._team, self._addresses = rank, worker, team, addresses
        self._key = worker.get_current_task()
        self._inbox = _INBOXES.setdefault((team, rank), _Inbox())
        self._inbox.is_claimed = True
        self._links: dict[int, Any] = {}
        self._has_failed = False  # to send
        self._turn = asyncio.Lock()  # keeps what is sent in order

    def swap(self, outgoing: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
        self._check_wanted()
        if not outgoing:
            return {}
        self._start(self._send(outgoing))
        return {sender: self._receive(sender) for sender in outgoing}

    def close(self) -> None:
        self._inbox.is_claimed = False
        _INBOXES.pop((self._team, self.rank), None)
        with contextlib.suppress(RuntimeError):  # the worker has closed
            self._start(self._close_links())

    def _receive(self, sender: int) -> np.ndarray:
        while True:
            try:
                array = self._inbox.of(sender).get(timeout=_LOOK_SECONDS)
            except queue.Empty:
                self._check_wanted()
                continue
            if array is None:
                raise TeamLostError(f"The connection to {self._addresses[sender]} broke.")
            return array

    def _check_wanted(self) -> None:
        """Dask does not stop a task that is cancelled, as when the client gives up or dies."""
        if self._has_failed:
            raise TeamLostError("A connection to another worker broke, or could not be made.")
        task = self._worker.state.tasks.get(self._key)
        if task is None or task.state == "cancelled" or self._worker.status.name in ("closing", "closed"):
            raise TeamLostError("The team was dismissed.")

    def _start(self, coroutine: Any) -> Any:
        return asyncio.run_coroutine_threadsafe(coroutine, self._worker.loop.asyncio_loop)

    async def _send(self, outgoing: Mapping[int, np.ndarray]) -> None:
        from distributed.comm import connect
        from distributed.protocol import to_serialize

        async with self._turn:
            if self._has_failed:
                return
            try:
                for receiver, array in outgoing.items():
                    if receiver not in self._links:
                        link = await connect(self._addresses[receiver], **self._worker.connection_args)
                        self._links[receiver] = link
                        names = {"team": self._team, "sender": self.rank, "receiver": receiver}
                        await link.write({"op": _HANDLER, "reply": False, **names})
                    await self._links[receiver].write({"array": to_serialize(array)})
            except Exception:
                self._has_failed = True
                for link in self._links.values():
                    link.abort()

    async def _close_links(self) -> None:
        """Closing a connection first sends what is left in it."""
        async with self._turn:
            await asyncio.gather(*(link.close() for link in self._links.values()), return_exceptions=True)
