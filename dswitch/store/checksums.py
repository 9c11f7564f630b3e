"""How the files of a result vouch for each other.

Each chunk ends in the CRC-32C of its other bytes. That is Zarr's `crc32c` codec, so any reader checks it.
It cannot tell a chunk that is missing, or that came from elsewhere, so each array's folder has a list of
its chunks' sizes and CRCs. The root's `checksums` attribute has a digest of each list and metadata file,
and its `seal` attribute is a digest of the root itself.
"""

import hashlib
import json
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import google_crc32c
import numpy as np

from dswitch.store.schema import ATTRIBUTES, Json

METADATA = "zarr.json"
CHUNK_LIST = "checksums.json"
CRC_BYTES = 4
_CHUNK_KEY = re.compile(r"(.+)/(c(?:/\d+)*)")


class Checksum(NamedTuple):
    """Of one chunk's file."""

    size: int
    crc: int

    def size_fault(self, size: int | None) -> str | None:
        """What is wrong with a file of this size, if anything. None is a missing file."""
        if size is None:
            return "is missing"
        if size != self.size:
            return f"has {size} bytes instead of {self.size}"
        return None

    def fault(self, data: bytes | None) -> str | None:
        """What is wrong with a file of this content, if anything."""
        if data is None or len(data) != self.size:
            return self.size_fault(None if data is None else len(data))
        if not is_intact(data):
            return "fails its checksum"
        if stated_crc(data) != self.crc:
            return "is not the chunk that the run wrote there"
        return None


def stated_crc(chunk: bytes) -> int:
    """The CRC at the end of a chunk."""
    return int.from_bytes(chunk[-CRC_BYTES:], "little")


def is_intact(chunk: bytes) -> bool:
    body = np.frombuffer(chunk, np.uint8)[:-CRC_BYTES]
    return len(body) > 0 and google_crc32c.value(body) == stated_crc(chunk)


def split_key(key: str) -> tuple[str, str] | None:
    """ "tree/grid/c/0/1" is chunk "c/0/1" of the array "tree/grid". None if the key is no chunk's."""
    match = _CHUNK_KEY.fullmatch(key)
    return (match[1], match[2]) if match else None


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def json_digest(content: object) -> str:
    return digest(json.dumps(content, sort_keys=True).encode())


def seal(root: Mapping[str, Any]) -> str:
    """A digest of the root's metadata, without any attributes and arrays that the user has added."""
    attrs, consolidated = root["attributes"], root["consolidated_metadata"]
    nodes = {name.rpartition("/")[0] for name in json.loads(attrs["checksums"])["files"]}
    own: Json = {
        "attributes": {name: attrs.get(name) for name in ATTRIBUTES},
        "consolidated_metadata": consolidated
        | {"metadata": {name: consolidated["metadata"].get(name) for name in nodes}},
    }
    return json_digest({**root, **own})
