"""A short text that changes when the paths do, so that a run is never resumed on others."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import xarray as xr

from dswitch.inputs.text import unreadable
from dswitch.paths.given.opening import zarr_store
from dswitch.store.checksums import json_digest

_BLOCK = 2**20  # values that are read at once


def fingerprint(source: object) -> str:
    """Of anything that `method.paths` takes. A Zarr store is not read: its files' sizes and times stand
    for it."""
    if isinstance(source, Mapping) and not isinstance(source, xr.Dataset):
        return json_digest({**source, "file": fingerprint(source["file"])})
    if isinstance(source, pd.DataFrame):
        rows = pd.util.hash_pandas_object(source).to_numpy()
        return json_digest([list(map(str, [*source.index.names, *source.columns])), _of_array(rows)])
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=f"array {source.name}")
    if isinstance(source, xr.Dataset):
        return json_digest({str(name): _of_variable(own) for name, own in source.variables.items()})
    assert isinstance(source, str | os.PathLike)
    if (store := zarr_store(source)) is not None:
        return json_digest(sorted(store.stamps().items()))
    try:
        with Path(source).expanduser().open("rb") as file:
            return json_digest(hashlib.file_digest(file, "sha256").hexdigest())
    except (OSError, ValueError) as error:
        raise unreadable(source, error) from None


def _of_variable(variable: xr.Variable) -> list[object]:
    """A Dask array is read where Dask runs, and any other a block at a time."""
    if variable.chunks is not None:
        parts = dask.compute(*map(dask.delayed(_of_array), variable.data.to_delayed().ravel()))
    elif variable.ndim == 0:
        parts = (_of_array(variable.values),)
    else:
        rows = max(_BLOCK * len(variable) // max(variable.size, 1), 1)
        parts = tuple(_of_array(variable[i : i + rows].values) for i in range(0, len(variable), rows))
    return [list(map(str, variable.dims)), variable.shape, parts]


def _of_array(values: np.ndarray) -> str:
    plain = values.astype(str) if values.dtype.kind in "OT" else values
    return hashlib.sha256(plain.dtype.str.encode() + plain.tobytes()).hexdigest()
