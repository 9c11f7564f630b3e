"""Dask graphs, built one call at a time."""

import uuid
from collections.abc import Callable, Sequence
from typing import Any

from dask.task_spec import DataNode, Task, TaskRef

from dswitch import version
from dswitch.errors import InputError

_FAN_IN = 4


class Graph:
    def __init__(self) -> None:
        self.tasks: dict[Any, Any] = {}
        self.places: dict[Any, float] = {}
        self._token = uuid.uuid4().hex[:12]

    def add(self, function: Callable[..., Any], *arguments: Any, place: float | None = None) -> Any:
        """A task. An argument that is the return value of `add` or `data` stands for that task's result.

        `place`, from 0 to 1, asks for the worker that far along the list of workers.
        """
        key = (f"{function.__name__.strip('_')}-{self._token}", len(self.tasks))
        self.tasks[key] = Task(key, _call, version.__version__, function, *arguments)
        if place is not None:
            self.places[key] = place
        return TaskRef(key)

    def data(self, value: Any) -> Any:
        """A value that many tasks share. It lives in the graph, so it outlives any worker."""
        key = (f"data-{self._token}", len(self.tasks))
        self.tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def reduce(self, function: Callable[..., Any], parts: Sequence[Any]) -> Any:
        """Combine parts as a tree whose shape depends on their number alone, so that sums keep their bits."""
        while len(parts) > 1:
            groups = [parts[i : i + _FAN_IN] for i in range(0, len(parts), _FAN_IN)]
            parts = [self.add(function, *group) if len(group) > 1 else group[0] for group in groups]
        return parts[0]


def _call(sender: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Workers that join during a run missed the checks at its start, so each task repeats this one."""
    if sender != version.__version__:
        raise InputError(
            f"A worker has dswitch {version.__version__}, and the client {sender}. "
            "Install the same version on the scheduler and on every worker."
        )
    return function(*arguments)
