"""Where a run keeps its arrays and its progress: the interface, and the simple case of memory."""

from typing import Any, Protocol

import numpy as np
import xarray as xr

from dswitch.store.schema import Field, Json


class Array(Protocol):
    """A NumPy array, or an array in a store that is indexed as one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: Any, /) -> Any: ...

    def __setitem__(self, index: Any, values: Any, /) -> None: ...


class Workspace(Protocol):
    """What a method may ask of the place where it writes. Only the client calls it, between graphs."""

    progress: Json  # how far each stage has got; a resumed run starts with what was last committed

    def array(self, field: Field) -> Array:
        """The field's array, to send to tasks. One task at a time writes each chunk."""

    def commit(self) -> None:
        """Record `progress`, with all that has been written. Every task that writes must have ended."""

    def keep_written(self) -> None:
        """Put all that has been written out of the reach of `discard_written`. No task may be writing."""

    def discard_written(self) -> None:
        """Forget what a failed graph wrote, and anything that its tasks may yet write."""

    def drop(self, name: str) -> None:
        """Forget a field's contents, so that its name is free for an array of any shape."""

    def finish(self, small: xr.Dataset, fields: list[Field]) -> xr.Dataset:
        """The result: the variables and attributes that the client holds, and the fields that tasks wrote."""


class Memory:
    """The workspace of a run on threads, when no store is asked for."""

    def __init__(self) -> None:
        self.progress: Json = {}
        self._arrays: dict[str, np.ndarray] = {}

    def array(self, field: Field) -> np.ndarray:
        if field.name not in self._arrays:
            self._arrays[field.name] = np.empty(field.shape, field.dtype)
        return self._arrays[field.name]

    def commit(self) -> None:
        """Memory does not outlive the run, so there is nothing to record."""

    def keep_written(self) -> None:
        """Threads are never lost, so nothing is ever discarded."""

    def discard_written(self) -> None:
        """A graph that is repeated writes over what it wrote before."""

    def drop(self, name: str) -> None:
        self._arrays.pop(name, None)

    def finish(self, small: xr.Dataset, fields: list[Field]) -> xr.Dataset:
        variables, coords = {}, {}
        for field in fields:
            variable = xr.Variable(field.dims, self._arrays[field.name], field.attrs)
            if field.is_coordinate:
                coords[field.name] = variable
            elif not field.in_group:
                variables[field.name] = variable
        return xr.Dataset({**variables, **small.data_vars}, {**small.coords, **coords}, small.attrs)
