"""The Zarr arrays that tasks write and read while a run is unfinished."""

import math
import time
from functools import cached_property
from typing import Any

import numpy as np
import zarr
import zarr.abc.store
import zarr.storage
from numpy.typing import ArrayLike
from zarr.codecs import BloscCodec, Crc32cCodec

from dswitch.errors import RunError
from dswitch.store.checksums import is_intact
from dswitch.store.claim import holds
from dswitch.store.ledger import Ledger, file_name
from dswitch.store.schema import RUN_FILE, WORK, Field, Index
from dswitch.store.zarr_files import ZarrFiles

_CLAIM_CHECK_SECONDS = 1.0  # between a writer's looks at whether its run still holds the store


def create(store: zarr.abc.store.Store, field: Field, **attrs: str) -> Any:
    """Write a field's metadata, and return its Zarr array."""
    # Checkpoints are read once and deleted, so time spent on compressing them is not won back.
    compressors = [] if field.temporary else [BloscCodec(cname="lz4", clevel=1, shuffle="shuffle")]
    return zarr.create_array(
        store,
        name=field.name,
        shape=field.shape,
        chunks=field.stored_chunks,
        dtype=field.dtype,
        fill_value=field.fill,
        compressors=[*compressors, Crc32cCodec()],
        dimension_names=field.dims,
        attributes={**field.attrs, **attrs},
        zarr_format=3,
    )


class StoredArray:
    """A field of a run, indexed as a NumPy array is.

    On the client it follows the ledger from one checkpoint to the next. A copy that is sent to a worker
    stays with the folder that was open when it was sent.
    """

    def __init__(self, field: Field, ledger: Ledger, token: str) -> None:
        self.field, self._ledger, self._token = field, ledger, token
        self.shape, self.chunks = field.shape, field.chunks
        self._claim_seen = -math.inf

    def __reduce__(self) -> tuple[type, tuple[Field, Ledger, str]]:
        return StoredArray, (self.field, self._ledger.snapshot(self.field.name), self._token)

    def __getitem__(self, index: Index) -> np.ndarray:
        return np.asarray(self._array[index])

    def __setitem__(self, index: Index, values: ArrayLike) -> None:
        self._array[index] = values
        if time.monotonic() - self._claim_seen > _CLAIM_CHECK_SECONDS:
            self._check_claim()

    @cached_property
    def _array(self) -> Any:
        self._check_claim()
        metadata = create(zarr.storage.MemoryStore(), self.field).metadata
        path = zarr.storage.StorePath(_RunFiles(self._ledger, self.field.name), self.field.name)
        return zarr.Array(zarr.AsyncArray(metadata, path, config={"write_empty_chunks": True}))

    def _check_claim(self) -> None:
        """Stop a task whose run is over, or whose worker sees another disk.

        The result's safety does not rest on this check, since a task can be paused just after it.
        """
        location = self._ledger.location
        if holds(location, self._token):
            self._claim_seen = time.monotonic()
            return
        if not location.exists(RUN_FILE):  # no run is left to clear up what this task wrote
            location.remove(f"{WORK}/{self._ledger.open_folder}")
        raise RunError(
            f"{location}: a worker does not see this run's store at {location.url}. Either another run has "
            "taken it over, or it is not on a file system that every worker mounts at the same path."
        )


class _RunFiles(ZarrFiles):
    """One array's chunks: written to the open folder, and read from there or from where the ledger says."""

    def __init__(self, ledger: Ledger, array: str) -> None:
        super().__init__()
        self._ledger, self._array = ledger, array

    def read_file(self, key: str) -> bytes | None:
        ledger = self._ledger
        data = ledger.location.read_bytes(file_name(ledger.open_folder, key))
        if data is not None:
            fault = None if is_intact(data) else "fails its checksum"
        elif entry := ledger.arrays.get(self._array, {}).get(key):
            data = ledger.location.read_bytes(file_name(entry.folder, key))
            fault = entry.checksum.fault(data)
        else:
            return None
        if fault:
            raise ledger.loss({key: fault})
        return data

    def write_file(self, key: str, data: memoryview) -> None:
        self._ledger.location.write_bytes(file_name(self._ledger.open_folder, key), data)
