"""Independent tasks, sent one at a time and collected as they finish, so that none waits for another."""

import contextlib
import queue
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, TypeVar

from dswitch.runtime.connection import LostWorkError
from dswitch.runtime.executor import Executor
from dswitch.runtime.graph import run_task
from dswitch.version import __version__

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_WAIT_SECONDS = 1.0  # after which the caller gets a turn, since workers may have joined


class TaskStream(Generic[Item, Answer]):
    """Calls of one function, on an executor's cluster or threads, for the length of a `with`."""

    def __init__(self, executor: Executor, function: Callable[[Item], Answer]) -> None:
        self._executor, self._function = executor, function
        self._items: dict[Any, Item] = {}  # by their futures, which are Dask's or the standard library's
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._cleanup = contextlib.ExitStack()
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> "TaskStream[Item, Answer]":
        if self._executor.watch is not None:
            self._cleanup.enter_context(self._executor.watch.running(width=1))
        else:
            self._pool = ThreadPoolExecutor(self._executor.resources.threads)
            self._cleanup.callback(self._pool.shutdown, cancel_futures=True)
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool is None:
            for future in self._items:
                future.release()
        self._cleanup.close()

    @property
    def running(self) -> list[Item]:
        """The items that have been sent, and not yet collected."""
        return list(self._items.values())

    def submit(self, item: Item) -> None:
        future: Any
        if (connection := self._executor.connection) is None:
            assert self._pool is not None
            future = self._pool.submit(self._function, item)
        else:
            key = f"{self._function.__name__}-{uuid.uuid4().hex}"
            with connection.errors():
                future = connection.client.submit(run_task, __version__, self._function, item, key=key)
        self._items[future] = item
        future.add_done_callback(self._finished.put)

    def next_finished(self, width: int) -> tuple[Item, Answer | LostWorkError] | None:
        """An item and its result, or None if none finishes soon. A task's own error is raised.

        `width` is how many tasks could run at once, for an adaptive cluster.
        """
        connection, watch = self._executor.connection, self._executor.watch
        if watch is not None:
            watch.width = width
        try:
            future = self._finished.get(timeout=_WAIT_SECONDS)
        except queue.Empty:
            return None
        item = self._items.pop(future)
        try:
            with connection.errors() if connection else contextlib.nullcontext():
                return item, future.result()
        except LostWorkError as error:
            return item, error
