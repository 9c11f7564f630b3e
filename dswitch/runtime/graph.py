"""Dask graphs, built one call at a time."""

import contextlib
import socket
import sys
import uuid
from collections.abc import Callable, Sequence
from typing import Any

from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key

from dswitch import version
from dswitch.errors import RunError, note_worker

_FAN_IN = 4  # parts that one task of a reduction combines; changing it changes the bits of sums


class Graph:
    """Tasks for an `Executor`. Their keys are unique to the graph, so Dask reuses no earlier result."""

    def __init__(self) -> None:
        self.tasks: dict[Key, Task | DataNode] = {}
        self.places: dict[Key, float] = {}
        self._token = uuid.uuid4().hex[:12]
        self._was_sent = False

    def add(self, function: Callable[..., Any], *arguments: object, place: float | None = None) -> TaskRef:
        """A task. An argument that is the return value of `add` or `data` stands for that task's result.

        `place`, from 0 to 1, asks for the worker that far along the list of workers.
        """
        key = (f"{function.__name__.strip('_')}-{self._token}", len(self.tasks))
        self.tasks[key] = Task(key, run_task, version.__version__, function, *arguments)
        if place is not None:
            self.places[key] = place
        return TaskRef(key)

    def data(self, value: object) -> TaskRef:
        """A value that many tasks share. It lives in the graph, so it outlives any worker."""
        key = (f"data-{self._token}", len(self.tasks))
        self.tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def reduce(self, function: Callable[..., Any], parts: Sequence[TaskRef]) -> TaskRef:
        """Combine parts as a tree whose shape depends on their number alone, so that sums keep their bits."""
        while len(parts) > 1:
            groups = [parts[i : i + _FAN_IN] for i in range(0, len(parts), _FAN_IN)]
            parts = [self.add(function, *group) if len(group) > 1 else group[0] for group in groups]
        return parts[0]

    def unsent(self, wanted: Sequence[TaskRef]) -> tuple["Graph", Sequence[TaskRef]]:
        """This graph the first time, and after that a copy with new keys; and `wanted` in its keys.

        A scheduler remembers the tasks of a failed try for a while, with their errors and their data.
        """
        if not self._was_sent:
            self._was_sent = True
            return self, wanted
        copy = Graph()
        renamed: dict[Any, Any] = {key: (f"repeat-{copy._token}", i) for i, key in enumerate(self.tasks)}
        for key, task in self.tasks.items():
            new = renamed[key]
            if isinstance(task, DataNode):
                copy.tasks[new] = DataNode(new, task.value)
            else:
                copy.tasks[new] = task.substitute(renamed, key=new)
        copy.places = {renamed[key]: place for key, place in self.places.items()}
        return copy, [TaskRef(renamed[task.key]) for task in wanted]


def run_task(client_version: str, function: Callable[..., Any], *arguments: object) -> object:
    """Run a task, after comparing versions: a worker that joins late missed the check at the start."""
    if client_version != version.__version__:
        raise RunError(
            f"A worker has dswitch {version.__version__}, and the client {client_version}. It is "
            f"{_this_worker()}. Install the same version on the scheduler and on every worker."
        )
    try:
        return function(*arguments)
    except Exception as error:
        if worker := _this_worker():
            note_worker(error, worker)
        raise


def _this_worker() -> str | None:
    """The name of the worker whose task this thread is running, if it is one."""
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError):
            return f"{sys.modules['distributed'].get_worker().address} on {socket.gethostname()}"
    return None
