"""Sharing one task's work among its worker's threads, so that the scheduler sees one task."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_MOST_THREADS = 1024  # they start only when none is idle


def share_out(function: Callable[[Item], Answer], items: Sequence[Item], threads: int) -> list[Answer]:
    """function(item) for each item, on this thread and on up to threads - 1 others.

    If some fail, this raises the error of the first of those items, once every thread has stopped.
    """
    if min(threads, len(items)) <= 1:
        return [function(item) for item in items]
    waiting, lock = list(reversed(range(len(items)))), threading.Lock()
    answers: dict[int, Answer] = {}
    errors: dict[int, Exception] = {}

    def work() -> None:
        while True:
            with lock:
                if errors or not waiting:
                    return
                i = waiting.pop()
            try:
                answers[i] = function(items[i])
            except Exception as error:
                errors[i] = error

    helpers = [_pool(os.getpid()).submit(work) for _ in range(min(threads, len(items)) - 1)]
    try:
        work()
    finally:
        with lock:
            waiting.clear()
        wait([helper for helper in helpers if not helper.cancel()])
    if errors:
        raise errors[min(errors)]
    return [answers[i] for i in range(len(items))]


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Its threads live on, and so keep their buffers. A forked process needs its own."""
    return ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="dswitch")
