"""Opening a store that a run has written."""

from typing import Any

import xarray as xr

from dswitch.errors import InputError
from dswitch.store.arrays import open_store
from dswitch.store.location import Location
from dswitch.store.schema import FORMAT_VERSION, SOFTWARE


def attributes(location: Location) -> dict[str, Any] | None:
    """A dswitch store's attributes, or None if it is anything else."""
    root = location.read("zarr.json")
    attrs = root.get("attributes") if isinstance(root, dict) else None
    if not isinstance(attrs, dict) or attrs.get("software") != SOFTWARE:
        return None
    check_format(attrs, str(location))
    return attrs


def check_format(attrs: dict[Any, Any], place: str) -> None:
    if attrs.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{place} has format_version {attrs.get('format_version')}, and this dswitch reads "
            f"{FORMAT_VERSION}. Upgrade dswitch."
        )


def require_attributes(location: Location) -> dict[str, Any]:
    attrs = attributes(location)
    if attrs is None:
        cause = "is not a dswitch store" if location.files.exists(location.url) else "does not exist"
        raise InputError(f"{location} {cause}. Make one with: dswitch solve PROBLEM -o STORE")
    return attrs


def open_result(store: Any, group: str | None = None, **options: Any) -> xr.Dataset:
    """A finished store, lazily."""
    location = store if isinstance(store, Location) else Location(store)
    if require_attributes(location).get("status") != "complete":
        raise InputError(
            f"{location} is unfinished, and holds no answer yet. Repeat its solve command to resume it."
        )
    return xr.open_zarr(open_store(location, read_only=True), group=group, zarr_format=3, **options)
