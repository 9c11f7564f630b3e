"""Zarr arrays that tasks write while no reader can see them: their metadata is written last."""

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
