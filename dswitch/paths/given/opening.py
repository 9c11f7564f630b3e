"""Paths from an xarray, a Zarr store, a NetCDF file or a table, as a variable for each state.

Stores and NetCDF files are opened lazily, so nothing here reads their values.
"""

import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import xarray as xr

from dswitch.errors import InputError, SolverWarning
from dswitch.inputs.long_paths import read_long_paths
from dswitch.inputs.paths import read_path_table, state_in_heading
from dswitch.inputs.table import Options
from dswitch.store.location import Location
from dswitch.store.quiet import quiet_zarr

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")  # the first bytes of its formats
_ZARR_METADATA = ("zarr.json", ".zarray", ".zattrs")


class Opened(NamedTuple):
    data: xr.Dataset
    store: Location | None = None  # of a Zarr store, which each worker opens for itself


def open_paths(
    source: object, names: list[str], needed: list[str], start: datetime | None, options: Options
) -> Opened:
    """`names` are the problem's states, and `needed` those that a table must have."""
    if isinstance(source, str | os.PathLike) and (store := zarr_store(source)) is not None:
        refuse_options(options)
        data = open_store(store)
        _warn_of_absent_chunks(store, data, names)
        return Opened(by_state(data, names, needed, str(store)), store)
    if isinstance(source, str | os.PathLike) and _is_netcdf(path := Path(source).expanduser()):
        refuse_options(options)
        return Opened(by_state(_open_netcdf(path), names, needed, str(source)))
    if isinstance(source, str | os.PathLike | pd.DataFrame):
        quick = read_long_paths(source, names) if options == Options() else None
        return Opened(quick or read_path_table(source, names, needed, start, options))
    refuse_options(options)
    return Opened(by_state(source, names, needed, "paths"))


def refuse_options(options: Options) -> None:
    """Options for reading a table would do nothing where the paths come from none."""
    said = [key for key, value in asdict(options).items() if value is not None]
    if said:
        raise InputError(f"{said[0]} is for a file or a frame of paths, and none is given. Leave it out.")


def zarr_store(source: str | os.PathLike[str]) -> Location | None:
    """A folder or a URL is taken for a Zarr store."""
    is_store = "://" in os.fspath(source) or Path(source).expanduser().is_dir()
    return Location(source) if is_store and os.fspath(source) else None


def open_store(store: Location) -> xr.Dataset:
    try:
        with quiet_zarr():
            data: xr.Dataset = xr.open_zarr(store.url, chunks=None, consolidated=False)
    except (OSError, ValueError, KeyError, ImportError) as error:
        raise InputError(
            f"{store}: this cannot be read as a Zarr store of paths ({error}). Check its name, or write it "
            "with xarray's to_zarr. A file of any other kind must be on this machine."
        ) from error
    return data


def by_state(source: object, names: Sequence[str], needed: Sequence[str], place: str) -> xr.Dataset:
    """An xarray of paths with a variable for each state."""
    if isinstance(source, xr.Dataset) and len(source.data_vars) == 1:
        (only,) = source.data_vars.values()
        if "state" in only.dims or only.name == "__xarray_dataarray_variable__":  # a DataArray that was saved
            source = only
    if isinstance(source, xr.DataArray):
        if "state" not in source.dims:
            return source.to_dataset(name=source.name if source.name in names else (needed or names)[0])
        source = source.to_dataset("state")
    if not isinstance(source, xr.Dataset):
        raise InputError(
            "paths: expected a count, an xarray, a pandas frame or a file's path, "
            f"and found a {type(source).__name__}."
        )
    for variable in map(str, source.data_vars):
        named = None if variable in names else state_in_heading(variable, names)
        if named is not None and named[1].isdigit():
            raise InputError(
                f"{place}: {variable} looks like another path of {named[0]}. "
                f"Join them along the dimension path, or drop {variable}."
            )
    return source


def _is_netcdf(path: Path) -> bool:
    try:
        if not path.is_file():  # a pipe can be read only once
            return False
        with path.open("rb") as file:
            return file.read(4) in _NETCDF
    except (OSError, ValueError):  # the reader of tables says why
        return False


def _open_netcdf(path: Path) -> xr.Dataset:
    try:
        return xr.open_dataset(path, cache=False)
    except (OSError, ValueError, ImportError, IndexError, TypeError) as error:
        raise InputError(
            f"{path}: this NetCDF file cannot be read. If it is not damaged, run "
            f'pip install "dswitch[netcdf]". The cause: {str(error).splitlines()[0]}'
        ) from error


def _warn_of_absent_chunks(store: Location, data: xr.Dataset, names: Sequence[str]) -> None:
    """Zarr reads a chunk that was never written as the array's fill value, which need not be NaN."""
    for name in (name for name in names if name in data and "chunks" in data[name].encoding):
        array = data[name]
        fill = array.encoding.get("fill_value", array.encoding.get("_FillValue", 0))
        chunks = array.encoding.get("shards") or array.encoding["chunks"]
        expected = math.prod(-(-size // chunk) for size, chunk in zip(array.shape, chunks, strict=True))
        found = sum(key not in _ZARR_METADATA for key in store.sizes(name))
        if found < expected and fill is not None and not math.isnan(fill):
            warnings.warn(
                f"{store}: {expected - found} of the {expected} chunks of {name} are not there, and are read "
                f"as {fill:g}. Unless all of their values are that, the store was not written to its end.",
                SolverWarning,
                stacklevel=2,
            )
