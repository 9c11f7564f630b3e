"""Where an unfinished run's chunks are, and what each must hold.

Dask cannot stop a running task, so one may write long after its run has died. To make that harmless,
tasks write only into the *open folder*, which has a random name. At each checkpoint the client enters
that folder's chunks in the ledger, and opens another. A task that is late still writes to the old name,
where nobody looks: a later run trusts only what the ledger lists.
"""

import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from dswitch.errors import RunError
from dswitch.store.checksums import CRC_BYTES, Checksum, split_key, stated_crc
from dswitch.store.failures import list_faults
from dswitch.store.location import PARTIAL, Location
from dswitch.store.schema import WORK, Json

# Stands for "/" in file names. With no subfolders, a late task cannot make a deleted folder again.
_SEPARATOR = "~"


class Entry(NamedTuple):
    folder: str
    size: int
    crc: int

    @property
    def checksum(self) -> Checksum:
        return Checksum(self.size, self.crc)


def file_name(folder: str, key: str) -> str:
    """The name under the store of a chunk, such as "value/c/0/1", in one of the run's folders."""
    return f"{WORK}/{folder}/{key.replace('/', _SEPARATOR)}"


@dataclass
class Ledger:
    """`arrays` has each array's entries by their Zarr keys. Only the client changes it, between graphs."""

    location: Location
    arrays: dict[str, dict[str, Entry]] = field(default_factory=dict)
    open_folder: str = ""

    @classmethod
    def from_json(cls, location: Location, arrays: Json) -> "Ledger":
        return cls(
            location,
            {name: {key: Entry(*entry) for key, entry in chunks.items()} for name, chunks in arrays.items()},
        )

    def snapshot(self, array: str) -> "Ledger":
        """What a worker needs to read and write one array until the next checkpoint."""
        return Ledger(self.location, {array: dict(self.arrays.get(array, {}))}, self.open_folder)

    def entries(self) -> dict[str, Entry]:
        return {key: entry for chunks in self.arrays.values() for key, entry in chunks.items()}

    def open_new_folder(self) -> None:
        self.open_folder = uuid.uuid4().hex[:16]
        self.location.make_folder(f"{WORK}/{self.open_folder}")

    def collect(self) -> dict[str, Entry]:
        """Enter the open folder's chunks, and open another. Returns the entries that they replace."""
        folder, replaced = self.open_folder, {}
        sizes = {
            name.replace(_SEPARATOR, "/"): size
            for name, size in self.location.sizes(f"{WORK}/{folder}").items()
            if not name.endswith(PARTIAL)
        }

        def read_entry(key: str) -> Entry:
            end = self.location.read_bytes(file_name(folder, key), max(sizes[key] - CRC_BYTES, 0))
            if end is None or sizes[key] <= CRC_BYTES:
                raise self.loss({key: "is missing or empty"})
            return Entry(folder, sizes[key], stated_crc(end))

        keys = {key: parts[0] for key in sizes if (parts := split_key(key))}
        for (key, array), entry in zip(keys.items(), self.location.each(read_entry, keys), strict=True):
            chunks = self.arrays.setdefault(array, {})
            if key in chunks:
                replaced[key] = chunks[key]
            chunks[key] = entry
        if keys:
            self.open_new_folder()
        return replaced

    def delete_files(self, entries: dict[str, Entry]) -> None:
        """Delete chunks that the ledger no longer lists, and the folders that this leaves unused."""
        if not entries:
            return
        used = self.folders()
        for folder in {entry.folder for entry in entries.values()} - used:
            self.location.remove(f"{WORK}/{folder}")
        names = [file_name(entry.folder, key) for key, entry in entries.items() if entry.folder in used]
        self.location.each(self.location.remove_file, names)

    def folders(self) -> set[str]:
        return {entry.folder for chunks in self.arrays.values() for entry in chunks.values()}

    def check_sizes(self) -> None:
        sizes = self.location.sizes(WORK)
        self._raise_faults(
            (key, entry.checksum.size_fault(sizes.get(file_name(entry.folder, key).removeprefix(f"{WORK}/"))))
            for key, entry in self.entries().items()
        )

    def check_contents(self) -> None:
        def fault(item: tuple[str, Entry]) -> tuple[str, str | None]:
            key, entry = item
            return key, entry.checksum.fault(self.location.read_bytes(file_name(entry.folder, key)))

        self._raise_faults(self.location.each(fault, self.entries().items()))

    def loss(self, faults: dict[str, str]) -> RunError:
        """The error for chunks, by their keys, that are no longer as they were written."""
        arrays: Sequence[str] = sorted({parts[0] for key in faults if (parts := split_key(key))})
        return RunError(
            f"{self.location} has lost chunks of {', '.join(arrays)} since they were written, as when a "
            f"scratch disk is purged: {list_faults([f'{key} {fault}' for key, fault in faults.items()])}. "
            "Start again with --overwrite."
        )

    def _raise_faults(self, findings: Iterable[tuple[str, str | None]]) -> None:
        if faults := {key: fault for key, fault in findings if fault}:
            raise self.loss(faults)
