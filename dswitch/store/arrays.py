"""Zarr arrays that tasks write while no reader can see them: their metadata is written last."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import zarr
import zarr.codecs
import zarr.storage

from dswitch.errors import InputError
from dswitch.store.claim import holds
from dswitch.store.location import Location
from dswitch.store.schema import WORK, Field


def open_store(location: Location, read_only: bool = False) -> Any:
    if location.local:
        return zarr.storage.LocalStore(location.url, read_only=read_only)
    return zarr.storage.FsspecStore.from_url(
        location.url, storage_options=location.options, read_only=read_only
    )


def check_access(location: Location, token: str) -> None:
    """Refuse to write from a process that does not see the run's own store."""
    if not holds(location, token):
        raise InputError(
            f"{location}: a worker does not see this run's store at {location.url}. Put the store on a file "
            "system that every worker mounts at the same path, or on s3://."
        )


class StoredArray:
    def __init__(self, location: Location, token: str, field: Field) -> None:
        self.field, self._access = field, (location, token)
        self.shape, self.chunks = field.shape, field.chunks

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_array"}

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.asarray(self._array[index])

    def __setitem__(self, index: Any, values: Any) -> None:
        self._array[index] = values

    def is_whole(self, thorough: bool) -> bool:
        """Whether every chunk is there. What killed writers left half written is removed on the way.

        A lost chunk of several dates comes back when a later date is written. `thorough` notices that too.
        """
        location, folder, written = self._access[0], f"{self.field.name}/c", 0
        for name, size in location.sizes(folder).items():
            if name.endswith(".partial"):
                location.remove(f"{folder}/{name}")
            elif size and name.replace("/", "").isdigit():
                written += 1
        if "entry" in self.field.dims:  # written only as far as there are entries, and checked when read
            return True
        if written < math.prod(
            -(-size // chunk) for size, chunk in zip(self.shape, self.chunks, strict=True)
        ):
            return False
        if not thorough or self.chunks[0] == 1:
            return True
        for first in range(0, self.shape[0], self.chunks[0]):
            dates = self[first : first + self.chunks[0]]
            empty = np.isnan(dates) if dates.dtype.kind == "f" else dates == self.field.fill
            if empty.reshape(len(dates), -1).all(axis=1).any():
                return False
        return True

    @cached_property
    def _array(self) -> Any:
        check_access(*self._access)
        unseen = create(zarr.storage.MemoryStore(), self.field)
        path = zarr.storage.StorePath(open_store(self._access[0]), self.field.name)
        return zarr.Array(zarr.AsyncArray(unseen.metadata, path, config={"write_empty_chunks": True}))


def create(store: Any, field: Field, **attrs: str) -> Any:
    """An array's metadata, over whatever chunks are already there."""
    # Checkpoints are read once and deleted, so time spent on compressing them is not won back.
    codec = (
        None
        if field.name.startswith(WORK)
        else zarr.codecs.BloscCodec(cname="lz4", clevel=1, shuffle="shuffle")
    )
    return zarr.create_array(
        store,
        name=field.name,
        shape=field.shape,
        chunks=tuple(max(min(chunk, size), 1) for chunk, size in zip(field.chunks, field.shape, strict=True)),
        dtype=field.dtype,
        fill_value=field.fill,
        compressors=codec,
        dimension_names=field.dims,
        attributes={**field.attrs, **attrs},
        zarr_format=3,
    )
