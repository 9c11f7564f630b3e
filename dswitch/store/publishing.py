"""Putting a finished run's arrays in place of whatever result the store held.

Only the claim's holder does this, and no task ever writes outside the work folder. The root's metadata
is written last, so a reader sees the old result, an unfinished store, or the new result. If the client
dies part of the way, repeating the command completes the job.
"""

import contextlib
import json
import warnings
from collections import defaultdict

import xarray as xr
import zarr
import zarr.storage
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.core.buffer import Buffer

from dswitch.errors import InputError, SolverWarning
from dswitch.store import arrays, checksums, records
from dswitch.store.checksums import CHUNK_LIST, METADATA, Checksum
from dswitch.store.claim import CLAIM, Claim
from dswitch.store.ledger import Ledger, file_name
from dswitch.store.location import PARTIAL, Location
from dswitch.store.records import RunRecord
from dswitch.store.schema import DESCRIPTIONS, RUN_FILE, TREE, WORK, Field, Json

# The top-level folders of any result, beside those that are named after states.
FIXED_NAMES = {TREE, "time", "date", "regime", "node", *(name for name in DESCRIPTIONS if "/" not in name)}
_FORMAT_1_WORK = "work"


def publish(claim: Claim, run: RunRecord, ledger: Ledger, small: xr.Dataset, fields: list[Field]) -> None:
    """Write the metadata beside the chunks, remove the old result, and move the new one in."""
    location = claim.location
    entries = {key: entry for field in fields for key, entry in ledger.arrays.get(field.name, {}).items()}
    files = _client_files(small, fields)
    root = json.loads(files.pop(METADATA))
    files |= _chunk_lists(files, {key: entry.checksum for key, entry in entries.items()}, root)
    root["attributes"]["seal"] = checksums.seal(root)

    location.each(lambda key: location.write_bytes(file_name(ledger.open_folder, key), files[key]), files)
    folders = {key: entry.folder for key, entry in entries.items()} | dict.fromkeys(files, ledger.open_folder)
    claim.check()
    clear_result(location, run.attrs, also={key.partition("/")[0] for key in folders})
    run = run._replace(publication={"root": root, "folders": folders})
    records.write_run(location, run)
    complete(claim, run)


def complete(claim: Claim, run: RunRecord) -> None:
    """Move the files that a publication lists into place, and mark the store complete. Safe to repeat."""
    assert run.publication is not None
    location, folders = claim.location, run.publication["folders"]

    def move(key: str) -> None:
        try:
            location.move(file_name(folders[key], key), key)
        except FileNotFoundError:
            if not location.exists(key):
                raise Ledger(location).loss({key: "is missing"}) from None

    location.each(move, folders)
    claim.check()
    location.write(METADATA, run.publication["root"])
    try:
        clear_work(location)
    except OSError as error:
        message = f"{location} is complete, but {error}. Delete its {WORK} folder yourself."
        warnings.warn(message, SolverWarning, stacklevel=2)


def clear_result(location: Location, attrs: Json, also: set[str] | None = None) -> None:
    """Delete the arrays of an earlier run, and leave the root of an unfinished run with these attributes.

    Files that the user keeps in the store stay, unless `also` names them.
    """
    present = set(location.entries())
    own = FIXED_NAMES | (also or set())
    # A damaged root does not tell the states' names, but their folders have lists of checksums.
    own |= {
        name for name in present - own - {METADATA, CLAIM, WORK} if location.exists(f"{name}/{CHUNK_LIST}")
    }
    with contextlib.suppress(KeyError, TypeError, ValueError):
        old = location.read(METADATA)["attributes"]
        own |= set(json.loads(old["problem"])["state"])
        if old["format_version"] == 1:
            own.add(_FORMAT_1_WORK)
        if own & present:
            # It stops being an answer before anything goes, and keeps the names of what is left to go.
            location.write(METADATA, _bare_root(old | {"status": "unfinished", "request": "{}"}))
    for name in sorted(own & present):
        location.remove(name)
    location.write(METADATA, _bare_root(attrs))


def clear_work(location: Location) -> None:
    """Delete the work folder, and what killed clients left half written. The run's record goes last."""
    for name in location.entries():
        if is_litter(name):
            location.remove_file(name)
    for name in location.entries(WORK):
        if f"{WORK}/{name}" != RUN_FILE:
            location.remove(f"{WORK}/{name}")
    location.remove(WORK)


def is_litter(name: str) -> bool:
    return name.startswith((CLAIM, METADATA)) and name.endswith(PARTIAL)


def check_letter_case(location: Location, states: list[str]) -> None:
    """Refuse names that would share a folder, as `Value` and `value` do on macOS. Needs the claim's file."""
    seen = {name.casefold(): name for name in FIXED_NAMES}
    for state in states:
        twin = seen.setdefault(state.casefold(), state)
        if twin != state and location.exists(CLAIM.upper()):
            raise InputError(
                f"state.{state}: the file system of {location} ignores letter case, so this state would "
                f"share a folder with '{twin}'. Rename it, or put the store on another file system."
            )


def _bare_root(attrs: Json) -> Json:
    return {"zarr_format": 3, "node_type": "group", "attributes": attrs}


def _client_files(small: xr.Dataset, fields: list[Field]) -> dict[str, bytes]:
    """Every file of the result but the fields' chunks, by its key."""
    files: dict[str, Buffer] = {}
    store = zarr.storage.MemoryStore(files)
    coordinates = [field.name for field in fields if field.is_coordinate]
    if "date" in small.coords:
        coordinates.append("date")
    encoding = {name: {"compressors": [ZstdCodec(), Crc32cCodec()]} for name in small.variables}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Zarr remarks that consolidation is not in its specification
        small.to_zarr(store, mode="w", consolidated=False, zarr_format=3, encoding=encoding)
        for field in fields:
            if coordinates and field.name in ("value", "policy", "move") and not field.is_coordinate:
                arrays.create(store, field, coordinates=" ".join(coordinates))
            else:
                arrays.create(store, field)
        zarr.consolidate_metadata(store, zarr_format=3)
    return {key: files[key].to_bytes() for key in sorted(files)}


def _chunk_lists(files: dict[str, bytes], chunks: dict[str, Checksum], root: Json) -> dict[str, bytes]:
    """Each array's list of checksums, by its key. The root gains the attribute that vouches for them."""
    chunks = chunks | {
        key: Checksum(len(data), checksums.stated_crc(data))
        for key, data in files.items()
        if checksums.split_key(key)
    }
    by_array: dict[str, dict[str, Checksum]] = defaultdict(dict)
    for key in sorted(chunks):
        array, chunk = checksums.split_key(key) or ("", "")
        by_array[array][chunk] = chunks[key]
    lists = {
        f"{name}/{CHUNK_LIST}": json.dumps(by_array[name]).encode()
        for name, node in root["consolidated_metadata"]["metadata"].items()
        if node["node_type"] == "array"
    }
    described = {key: data for key, data in (files | lists).items() if key not in chunks}
    summary = {
        "chunks": len(chunks),
        "bytes": sum(checksum.size for checksum in chunks.values()),
        "files": {key: checksums.digest(data) for key, data in described.items()},
    }
    root["attributes"]["checksums"] = json.dumps(summary, sort_keys=True)
    return lists
