"""Opening a store that a run has written."""

import json
import os
from collections.abc import Hashable, Mapping
from typing import Any

import dask.local
import numpy as np
import xarray as xr
import zarr.storage

from dswitch.errors import InputError
from dswitch.store import checksums
from dswitch.store.checksums import CHUNK_LIST, METADATA
from dswitch.store.contents import Contents, Depth, SealedContents, UnsealedContents
from dswitch.store.failures import damaged, storage_errors
from dswitch.store.location import Location
from dswitch.store.schema import (
    FORMAT_VERSION,
    KEPT_CASES,
    READABLE_FORMATS,
    RUN_FILE,
    SOFTWARE,
    Index,
    Json,
    is_sweep,
)

_MALFORMED = (KeyError, TypeError, ValueError, AttributeError)  # what JSON of the wrong shape leads to
_FORMAT_1_METHODS = {
    "markovian": {"scheme", "steps", "points", "extent", "chunks", "save"},
    "marginal": {"scheme", "steps", "nodes", "paths", "features", "law"},
}
_ALWAYS_THERE = {"value", "policy", "initial_value", "initial_error", "time", "regime"}


def attributes(location: Location) -> Json | None:
    """A dswitch store's attributes, or None if it is anything else. Raises if they are damaged."""
    root = _read_root(location)
    return None if root is None else dict(root["attributes"])


def require_attributes(location: Location) -> Json:
    return dict(_require_root(location)["attributes"])


def check_format(attrs: Mapping[Hashable, Any], place: str) -> None:
    if attrs.get("format_version") not in READABLE_FORMATS:
        raise InputError(
            f"{place} has format_version {attrs.get('format_version')}, and this dswitch reads up to "
            f"{FORMAT_VERSION}. Upgrade dswitch. If no later release wrote it, its {METADATA} is damaged."
        )
    if is_sweep(attrs):
        raise InputError(
            f"{place} is a sweep's table, which holds no policy. Give one case's result: "
            f"a sweep with --keep (in Python, keep=True) stores each in its folder {KEPT_CASES}."
        )


def location_of(part: object) -> Location | None:
    """The store that a part of a lazy array reads, if it is one that dswitch or xarray opened."""
    if isinstance(part, zarr.storage.LocalStore):
        location = Location(part.root)
        location.url = str(location)  # a relative path is read from each worker's own folder
        return location
    return part if isinstance(part, Location) else None


def open_contents(location: Location) -> Contents:
    """A finished store's files, of which only the root has been checked."""
    root = _require_root(location)
    if root["attributes"]["status"] != "complete":
        raise InputError(
            f"{location} is unfinished, and holds no answer yet. Repeat its command to resume it."
        )
    try:
        return (SealedContents if _is_sealed(root) else UnsealedContents)(location, root)
    except (*_MALFORMED, ZeroDivisionError):
        raise damaged(location, [f"{METADATA} does not describe the arrays"]) from None


def open_result(store: object, group: str | None = None, depth: Depth | None = None) -> xr.Dataset:
    """A finished store, lazily. Each chunk is checked as it is read.

    Before that the whole store is checked to `depth`: by default, as far as is quick for its size.
    """
    location = store if isinstance(store, Location) else Location(store)
    with storage_errors(location):
        contents = open_contents(location)
        try:
            contents.check(contents.affordable_depth() if depth is None else depth)
            result = xr.open_zarr(contents, group=group, zarr_format=3, consolidated=True)
        except InputError:
            raise
        except (*_MALFORMED, RuntimeError) as error:
            if isinstance(contents, SealedContents):  # its files are as they were written
                raise
            raise damaged(location, [f"its metadata or coordinates cannot be read ({error})"]) from error
    for name in ("checksums", "seal"):  # they describe the files, and not a dataset that may be changed
        result.attrs.pop(name, None)
    return result


def check_source(result: xr.Dataset) -> None:
    """Check the local store from which xarray itself opened a result, and from which it will still read."""
    source = result.encoding.get("source")
    is_lazy = any(not variable._in_memory for variable in result.variables.values())
    if is_lazy and isinstance(source, str) and os.path.isfile(os.path.join(source, METADATA)):
        location = Location(source)
        with storage_errors(location):
            contents = open_contents(location)
            if contents.root["attributes"].get("seal") != result.attrs.get("seal"):
                raise InputError(f"result: {source} was solved again since it was opened. Open it again.")
            contents.check(contents.affordable_depth())


def with_small_parts_loaded(result: xr.Dataset) -> xr.Dataset:
    """Left lazy, they would be read by the current client's workers, which may not see the store."""
    result = result.copy()
    for name in ("initial_value", "initial_error", "date"):
        if (variable := result.variables.get(name)) is not None and variable.chunks:
            variable.data = fetch(variable.data, ())
    return result


def fetch(array: Any, index: Index) -> np.ndarray:
    """Part of a NumPy, stored or Dask array, read by the calling task itself."""
    part = array[index]
    if not hasattr(part, "compute"):
        return np.asarray(part)
    try:
        return np.asarray(part.compute(scheduler=dask.local.get_sync))
    except InputError:
        raise
    except (ValueError, RuntimeError) as error:  # from a codec, where no checksum came before it
        raise damaged("The result's store", [f"a chunk cannot be decoded ({error})"]) from error


def _require_root(location: Location) -> Json:
    root = _read_root(location)
    if root is None:
        cause = "is not a dswitch store" if location.exists() else "does not exist"
        raise InputError(f"{location} {cause}. Make one with: dswitch solve PROBLEM -o STORE")
    return root


def _read_root(location: Location) -> Json | None:
    root = location.read(METADATA)
    attrs = root.get("attributes") if isinstance(root, dict) else None
    if not isinstance(attrs, dict) or attrs.get("software") != SOFTWARE:
        if not _has_lost_its_root(location, attrs):
            return None
        raise damaged(location, [f"{METADATA} is {'unreadable' if location.exists(METADATA) else 'missing'}"])
    if isinstance(attrs.get("format_version"), int) and attrs["format_version"] > FORMAT_VERSION:
        check_format(attrs, str(location))
    if not _is_well_formed(attrs):
        raise damaged(location, [f"{METADATA} has lost or garbled attributes"])
    # A copy that xarray made has a seal that no longer fits, but no lists of checksums either.
    if attrs["status"] == "complete" and not _is_sealed(root) and _has_chunk_lists(location):
        raise damaged(location, [f"{METADATA} fails its checksum"])
    return dict(root)


def _has_lost_its_root(location: Location, attrs: object) -> bool:
    """Whether a location is a dswitch store, though its root does not say so."""
    entries = set(location.entries())
    if not entries:
        return False
    if location.exists(RUN_FILE) or _has_chunk_lists(location):
        return True
    # Format 1 has no file of dswitch's own. A user's dataset may have the same arrays, with a sound root.
    is_foreign = isinstance(attrs, dict) and "request" not in attrs
    is_zarr_2 = ".zgroup" in entries
    has_arrays = entries >= _ALWAYS_THERE and any(name.startswith("solver_") for name in entries)
    return has_arrays and not is_foreign and not is_zarr_2


def _has_chunk_lists(location: Location) -> bool:
    return any(location.exists(f"{name}/{CHUNK_LIST}") for name in ("initial_value", "initial_error"))


def _is_well_formed(attrs: Json) -> bool:
    """Whether the attributes have what the tools look up in them. Format 1 has no seal to vouch for that."""
    needed = {"problem": {"horizon", "state"}, "request": set(), "versions": {SOFTWARE}}
    try:
        if attrs["status"] == "complete":
            is_old = attrs["format_version"] == 1
            needed["method"] = _FORMAT_1_METHODS[json.loads(attrs["method"])["name"]] if is_old else set()
        return (
            attrs["format_version"] in READABLE_FORMATS
            and attrs["status"] in ("complete", "unfinished")
            and isinstance(attrs["seed"], int)
            and all(json.loads(attrs[name]).keys() >= keys for name, keys in needed.items())
        )
    except _MALFORMED:
        return False


def _is_sealed(root: Json) -> bool:
    try:
        return bool(root["attributes"]["seal"] == checksums.seal(root))
    except _MALFORMED:
        return False
