"""A quick way through a large table of paths that leaves nothing to interpret.

It has a row for each path and time, and the columns `path`, `time` and each state, with those names and no
others. Anything else is left to `paths.py`, which reads cell by cell and names what is wrong.
"""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

_LEAST_ROWS, _LEAST_BYTES = 100_000, 1_000_000  # a smaller table is read quickly enough either way


def read_long_paths(
    source: str | os.PathLike[str] | pd.DataFrame, states: Sequence[str]
) -> xr.Dataset | None:
    """The paths by `path` and `time`, or None if the table is small or not of this form."""
    columns = {"path", "time", *states}
    frame = source if isinstance(source, pd.DataFrame) else _read(Path(source).expanduser(), columns)
    if frame is None or len(frame) < _LEAST_ROWS:
        return None
    if named := [name for name in frame.index.names if name in columns and name not in frame.columns]:
        frame = frame.reset_index(named)
    if len(frame.columns) != len(columns) or set(frame.columns) != columns:
        return None
    if frame["time"].dtype.kind not in "iufM" or any(frame[name].dtype.kind not in "iuf" for name in states):
        return None
    if isinstance(frame["time"].dtype, pd.DatetimeTZDtype):
        return None
    (path, labels), (time, times) = pd.factorize(frame["path"]), pd.factorize(frame["time"], sort=True)
    if min(path.min(), time.min()) < 0 or len(labels) * len(times) != len(frame):
        return None
    place = path * len(times) + time
    if np.bincount(place).max() > 1:
        return None
    variables = {}
    for name in states:
        values = np.empty(len(frame))
        values[place] = frame[name].to_numpy(float, na_value=np.nan)
        variables[name] = (("path", "time"), values.reshape(len(labels), -1))
    return xr.Dataset(variables, {"path": labels.astype(str).tolist(), "time": times.to_numpy()})


def _read(path: Path, columns: set[str]) -> pd.DataFrame | None:
    try:
        if not path.is_file() or path.stat().st_size < _LEAST_BYTES:
            return None
        with path.open("rb") as file:
            first = file.readline(1_000_000)
            file.seek(0)
            if first.startswith(b"PAR1"):
                return pd.read_parquet(file, engine="pyarrow")
            if set(first.decode("utf-8-sig").strip().split(",")) != columns:
                return None
            numbers = dict.fromkeys(columns - {"path"}, "float64")
            frame = pd.read_csv(file, dtype={**numbers, "path": "category"})
    except (OSError, ValueError, ImportError):
        return None
    return frame if isinstance(frame.index, pd.RangeIndex) else None  # rows were longer than the header
