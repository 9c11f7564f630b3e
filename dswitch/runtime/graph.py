"""Dask graphs, built one call at a time."""

import uuid
from collections.abc import Callable, Sequence
from typing import Any

from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key

from dswitch import version
from dswitch.errors import InputError

_FAN_IN = 4  # parts that one task of a reduction combines; changing it changes the bits of sums


class Graph:
    """Tasks for an `Executor`. Their keys are unique to the graph, so Dask reuses no earlier result."""

    def __init__(self) -> None:
        self.tasks: dict[Key, Task | DataNode] = {}
        self.places: dict[Key, float] = {}
        self._token = uuid.uuid4().hex[:12]

    def add(self, function: Callable[..., Any], *arguments: object, place: float | None = None) -> TaskRef:
        """A task. An argument that is the return value of `add` or `data` stands for that task's result.

        `place`, from 0 to 1, asks for the worker that far along the list of workers.
        """
        key = (f"{function.__name__.strip('_')}-{self._token}", len(self.tasks))
        self.tasks[key] = Task(key, _call, version.__version__, function, *arguments)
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


def _call(client_version: str, function: Callable[..., Any], *arguments: object) -> object:
    """Run a task, after comparing versions: a worker that joins late missed the check at the start."""
    if client_version != version.__version__:
        raise InputError(
            f"A worker has dswitch {version.__version__}, and the client {client_version}. "
            "Install the same version on the scheduler and on every worker."
        )
    return function(*arguments)
