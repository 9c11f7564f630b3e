"""The files that a finished store should have, and the search for those that are lost or damaged."""

import enum
import json
import math
import socket
import warnings
from abc import abstractmethod
from functools import lru_cache

import numpy as np
import zarr
import zarr.storage

from dswitch.errors import InputError
from dswitch.store import checksums
from dswitch.store.checksums import CHUNK_LIST, METADATA, Checksum
from dswitch.store.failures import DamageError, damaged
from dswitch.store.location import Location
from dswitch.store.schema import SPARSE, Json, chunk_keys
from dswitch.store.zarr_files import ZarrFiles

# What opening a store may cost: a fraction of a second to read it all, or else a few seconds to list it.
_QUICK_LOCAL_CHUNKS, _QUICK_LOCAL_BYTES = 4000, 2**28
_QUICK_REMOTE_CHUNKS, _QUICK_REMOTE_BYTES = 200, 2**25
_LISTED_CHUNKS = 50_000
_BLOSC_SIZE = slice(12, 16)  # where a Blosc frame states its own length


class Depth(enum.IntEnum):
    """How far a store is checked. Each depth includes those before it."""

    NONE = 0
    METADATA = 1
    SIZES = 2
    CONTENTS = 3


def is_quick_to_read(location: Location, chunks: int, size: int) -> bool:
    if location.local:
        return chunks <= _QUICK_LOCAL_CHUNKS and size <= _QUICK_LOCAL_BYTES
    return chunks <= _QUICK_REMOTE_CHUNKS and size <= _QUICK_REMOTE_BYTES


class Contents(ZarrFiles):
    """A finished store, as Zarr reads it: a chunk that is lost or damaged raises, and is never a NaN."""

    chunks: int  # how many the store has
    bytes_in_chunks: int

    def __init__(self, location: Location, root: Json) -> None:
        super().__init__(read_only=True)
        self.location, self.root = location, root
        self.nodes: Json = root["consolidated_metadata"]["metadata"]
        self.arrays = [name for name, node in self.nodes.items() if node["node_type"] == "array"]

    def read_file(self, key: str) -> bytes | None:
        if key == METADATA:
            return json.dumps(self.root).encode()
        if checksums.split_key(key) is None:
            return self.location.read_bytes(key)
        data = self.location.read_bytes(key)
        try:
            if fault := self._chunk_fault(key, data):
                raise damaged(self.location, [f"{key} {fault}"])
        except DamageError:
            self._check_not_replaced()
            raise
        return data

    def affordable_depth(self) -> Depth:
        if is_quick_to_read(self.location, self.chunks, self.bytes_in_chunks):
            return Depth.CONTENTS
        return Depth.SIZES if self.chunks <= _LISTED_CHUNKS else Depth.METADATA

    def check(self, depth: Depth) -> None:
        """Raise a DamageError that names the faults, if there are any at this depth."""
        faults: dict[str, str | None] = {}
        if depth >= Depth.METADATA:
            faults = self._metadata_faults()
        if depth >= Depth.SIZES and not any(faults.values()):
            sizes = self._chunk_sizes()
            keys = sorted({*sizes, *self._expected_chunks()})
            faults = {key: self._size_fault(key, sizes.get(key)) for key in keys}
            if depth >= Depth.CONTENTS:
                keys = [key for key in sizes if not faults[key]]
                faults.update(zip(keys, self.location.each(self._content_fault, keys), strict=True))
        if any(faults.values()):
            raise damaged(self.location, [f"{key} {fault}" for key, fault in faults.items() if fault])

    def _check_not_replaced(self) -> None:
        now = self.location.read(METADATA)
        if now is None and not self.location.exists(METADATA):
            raise InputError(
                f"{self.location.url} has been deleted since it was opened, or {socket.gethostname()} does "
                "not see it. Put it on a file system that every worker mounts at the same path, or on s3://."
            ) from None
        if isinstance(now, dict) and _canonical(now) != _canonical(self.root):
            raise InputError(f"{self.location} was replaced since it was opened. Open it again.") from None

    def _chunk_sizes(self) -> dict[str, int]:
        return {
            key: size
            for key, size in self.location.sizes().items()
            if (parts := checksums.split_key(key)) and parts[0] in self.arrays
        }

    def _content_fault(self, key: str) -> str | None:
        return self._chunk_fault(key, self.location.read_bytes(key))

    @abstractmethod
    def _metadata_faults(self) -> dict[str, str | None]:
        """What is wrong, if anything, with each file that is no chunk."""

    @abstractmethod
    def _expected_chunks(self) -> list[str]:
        """The keys of the chunks that must be there."""

    @abstractmethod
    def _size_fault(self, key: str, size: int | None) -> str | None:
        """What a chunk's size shows to be wrong. None is a missing file."""

    @abstractmethod
    def _chunk_fault(self, key: str, data: bytes | None) -> str | None:
        """What a chunk's bytes show to be wrong, without decoding them."""


class SealedContents(Contents):
    """A store with checksums, in which any change to a file is found."""

    _UNEXPECTED = "was not written by this run"

    def __init__(self, location: Location, root: Json) -> None:
        super().__init__(location, root)
        summary = json.loads(root["attributes"]["checksums"])
        self.chunks, self.bytes_in_chunks, self._digests = (
            summary["chunks"],
            summary["bytes"],
            summary["files"],
        )
        self.arrays = [name for name in self.arrays if f"{name}/{CHUNK_LIST}" in self._digests]

    def _metadata_faults(self) -> dict[str, str | None]:
        def fault(key: str) -> str | None:
            if key.endswith(CHUNK_LIST) and self.chunks > _LISTED_CHUNKS:
                return None if self.location.exists(key) else "is missing"  # checked in full when it is used
            return _digest_fault(self.location.read_bytes(key), self._digests[key])

        return dict(zip(self._digests, self.location.each(fault, self._digests), strict=True))

    def check(self, depth: Depth) -> None:
        if depth >= Depth.SIZES:
            _chunk_list.cache_clear()  # so that the lists are read from the store as it is now
        super().check(depth)

    def _expected_chunks(self) -> list[str]:
        return [f"{array}/{chunk}" for array in self.arrays for chunk in self._chunks_of(array)]

    def _size_fault(self, key: str, size: int | None) -> str | None:
        checksum = self._checksum(key)
        return checksum.size_fault(size) if checksum else self._UNEXPECTED

    def _chunk_fault(self, key: str, data: bytes | None) -> str | None:
        if checksum := self._checksum(key):
            return checksum.fault(data)
        is_own = key.rpartition("/c/")[0] in self.arrays  # and not of an array that the user added
        return self._UNEXPECTED if is_own and data is not None else None

    def _checksum(self, key: str) -> Checksum | None:
        array, chunk = checksums.split_key(key) or ("", "")
        entry = self._chunks_of(array).get(chunk) if array in self.arrays else None
        return Checksum(*entry) if entry else None

    def _chunks_of(self, array: str) -> Json:
        key = f"{array}/{CHUNK_LIST}"
        return _chunk_list(self.location.url, key, self._digests[key])


class UnsealedContents(Contents):
    """A store of format 1, or a copy that xarray made. Its chunks must be there, and must decode."""

    def __init__(self, location: Location, root: Json) -> None:
        super().__init__(location, root)
        nodes = [self.nodes[name] for name in self.arrays]
        self.chunks = sum(math.prod(_chunk_grid(node)) for node in nodes)
        self.bytes_in_chunks = sum(math.prod(node["shape"]) for node in nodes) * np.dtype(float).itemsize

    def _metadata_faults(self) -> dict[str, str | None]:
        """Each array's metadata is stored twice: in its own folder, and in the root."""

        def fault(name: str) -> str | None:
            own = self.location.read(f"{name}/{METADATA}")
            if not isinstance(own, dict):
                return "is missing or unreadable"
            if name in self.arrays and _canonical(own) != _canonical(self.nodes[name]):
                return f"disagrees with the root's {METADATA}"
            return None

        keys = [f"{name}/{METADATA}" for name in self.nodes]
        return dict(zip(keys, self.location.each(fault, self.nodes), strict=True))

    def _expected_chunks(self) -> list[str]:
        return [key for name in self.arrays for key in chunk_keys(name, _chunk_grid(self.nodes[name]))]

    def _size_fault(self, key: str, size: int | None) -> str | None:
        if size is None:
            return None if self._may_be_absent(key) else "is missing"
        return "is empty" if size == 0 else None

    def _chunk_fault(self, key: str, data: bytes | None) -> str | None:
        if not data:
            return self._size_fault(key, None if data is None else 0)
        codecs = self.nodes[key.rpartition("/c/")[0]]["codecs"] if "/c/" in key else [{}]
        # Blosc trusts the length in its header, and would read beyond the end of a shortened chunk.
        if codecs[-1].get("name") == "blosc" and int.from_bytes(data[_BLOSC_SIZE], "little") != len(data):
            return "has the wrong length"
        return None

    def _content_fault(self, key: str) -> str | None:
        if fault := super()._content_fault(key):
            return fault
        name, chunk = checksums.split_key(key) or ("", "")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                array = zarr.Array.from_dict(zarr.storage.StorePath(self, name), self.nodes[name])
                array.blocks[tuple(int(index) for index in chunk.split("/")[1:])]
        except OSError:
            raise
        except Exception:  # each codec has errors of its own
            return "cannot be decoded"
        return None

    def _may_be_absent(self, key: str) -> bool:
        """Whether the chunk may hold nothing but the fill value, and so never have been written."""
        name, attrs = key.rpartition("/c/")[0], self.root["attributes"]
        if name == "initial_error":
            is_paper = json.loads(attrs["method"])["scheme"] == "paper"
            return is_paper or "could not be estimated" in attrs.get("warning", "")
        if name in SPARSE:  # every date but the last has entries, which fill its row of chunks from the left
            node = self.nodes[name]
            row, column = (int(index) for index in key.rpartition("/c/")[2].split("/"))
            return column > 0 or row * _chunk_shape(node)[0] == node["shape"][0] - 1
        return False


@lru_cache(maxsize=64)
def _chunk_list(url: str, key: str, digest: str) -> Json:
    """An array's checksums. They are kept, since each of a worker's tasks opens the store anew."""
    data = Location(url).read_bytes(key)
    if fault := _digest_fault(data, digest):
        raise damaged(url, [f"{key} {fault}"])
    return dict(json.loads(data or b""))


def _digest_fault(data: bytes | None, digest: str) -> str | None:
    if data is None:
        return "is missing"
    return None if checksums.digest(data) == digest else "fails its checksum"


def _chunk_shape(node: Json) -> list[int]:
    return list(node["chunk_grid"]["configuration"]["chunk_shape"])


def _chunk_grid(node: Json) -> list[int]:
    """The number of chunks along each axis of an array."""
    return [math.ceil(size / chunk) for size, chunk in zip(node["shape"], _chunk_shape(node), strict=True)]


def _canonical(node: Json) -> str:
    return json.dumps(node, sort_keys=True)
