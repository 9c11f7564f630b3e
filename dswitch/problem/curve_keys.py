"""The keys of a `[curve.NAME]` table: a file, a pandas Series, or lists of numbers."""

import os
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from dswitch.errors import InputError, suggestion
from dswitch.inputs.files import read_table
from dswitch.inputs.frames import read_frame
from dswitch.inputs.keys import Keys
from dswitch.inputs.table import Limit, Options, Wanted, check_choice
from dswitch.problem.curve_rows import CurveRows, Rules
from dswitch.problem.curves import Curve, check_cover, plain_end

LIMIT = Limit(megabytes=200, rows=5_000_000, advice="Keep only the rows and columns that the problem needs.")

_ROW_KEYS = ("between", "stamp", "uneven", "missing", "date_order", "decimal", "timezone")
_FILE_KEYS = ("file", "time", "column", "sheet", *_ROW_KEYS)
_SERIES_KEYS = ("values", *_ROW_KEYS)
_INLINE_KEYS = ("times", "values", "between")
_CHOICES = {"between": ("step", "linear"), "stamp": ("start", "end"), "missing": ("error", "skip")}


def read_curve(name: str, entry: object, folder: Path, start: datetime | None, horizon: float) -> Curve:
    """The curve that a `[curve.NAME]` table or a Series describes, checked to cover t = 0 to the horizon."""
    keys = {"values": entry} if isinstance(entry, pd.Series) else entry
    try:
        if not isinstance(keys, Mapping):
            raise InputError("must be a table with the keys file, time and column, or a pandas Series.")
        if isinstance(keys.get("values"), pd.Series) and "times" not in keys:
            return _from_series(keys, start, horizon)
        if "file" not in keys and ("times" in keys or "values" in keys):
            return _from_lists(keys, horizon)
        return _from_file(keys, folder, start, horizon)
    except InputError as error:
        raise InputError(f"curve.{name}: {error}") from None


def _from_file(keys: Keys, folder: Path, start: datetime | None, horizon: float) -> Curve:
    for key, value in keys.items():
        if isinstance(value, pd.Series):
            raise InputError(f"'{key}' holds a Series. Give it as values, beside its options.")
    _check_keys(keys, _FILE_KEYS, required=("file", "column"))
    time = keys.get("time", [])
    two_columns = isinstance(time, list | tuple) and len(time) == 2
    times = tuple(time) if two_columns or "time" not in keys else (time,)
    file = os.fspath(keys["file"]) if isinstance(keys["file"], os.PathLike) else keys["file"]
    for key, name in (("file", file), ("column", keys["column"]), *(("time", name) for name in times)):
        if not (isinstance(name, str) and name.strip()):
            pair = ', or two as in ["Date", "Hour"]' if key == "time" else ""
            raise InputError(f"{key} = {keys[key]!r} is not a name. Write the name in quotes{pair}.")
    path = Path(folder, os.path.expanduser(file))
    table = read_table(path, Wanted(times, (keys["column"],)), _options(keys), LIMIT)
    columns = [table.column(name) for name in times] or [0]
    return CurveRows(table, columns, table.column(keys["column"]), _rules(keys), start, horizon).curve()


def _from_series(keys: Keys, start: datetime | None, horizon: float) -> Curve:
    _check_keys(keys, _SERIES_KEYS, required=())
    series = keys["values"]
    if series.index.nlevels > 2:
        raise InputError("the Series has too many levels in its index. Give the time, or the date and hour.")
    names = [f"index {level}" if name is None else name for level, name in enumerate(series.index.names)]
    frame = series.rename_axis(names).to_frame("value" if series.name is None else series.name)
    table = read_frame("the Series", frame, Wanted((), ()), _options(keys), LIMIT)
    return CurveRows(table, range(len(names)), len(names), _rules(keys), start, horizon).curve()


def _from_lists(keys: Keys, horizon: float) -> Curve:
    _check_keys(keys, _INLINE_KEYS, required=("times", "values"))
    times, values = _array(keys, "times"), _array(keys, "values")
    if len(times) != len(values):
        raise InputError(f"there are {len(times)} times and {len(values)} values. Give one value per time.")
    stalled = np.flatnonzero(np.diff(times) <= 0)
    if stalled.size:
        before, after = times[stalled[0] : stalled[0] + 2]
        raise InputError(f"times must rise, but {after:g} follows {before:g}. Sort them, and drop repeats.")
    between = keys.get("between", "step")
    end = plain_end(times) if between == "step" else times[-1]
    check_cover(times, end, horizon, ("times[0]", f"times[{len(times) - 1}]"))
    return Curve(times, values, between)


def _array(keys: Keys, key: str) -> np.ndarray:
    try:
        array = np.asarray(keys[key])
    except ValueError:  # lists within the list
        array = np.empty(0)
    if array.dtype.kind not in "iuf" or array.ndim != 1 or len(array) < 2 or not np.isfinite(array).all():
        raise InputError(f"{key} must be a list of two or more finite numbers.")
    return array.astype(float)


def _check_keys(keys: Keys, known: Sequence[str], required: Sequence[str]) -> None:
    for key, value in keys.items():
        if key not in known:
            raise InputError(f"unknown key '{key}'. {suggestion(key, known)}")
        if key in _CHOICES:
            check_choice(key, "" if value is None else value, _CHOICES[key])
        if key == "uneven" and not isinstance(value, bool):
            raise InputError(f"uneven = {value!r} is not allowed. Write true or false.")
    for key in required:
        if key not in keys:
            raise InputError(f"'{key}' is missing. A curve needs file, time and column, or times and values.")


def _options(keys: Keys) -> Options:
    return Options(keys.get("decimal"), keys.get("date_order"), keys.get("timezone"), keys.get("sheet"))


def _rules(keys: Keys) -> Rules:
    between, stamp = keys.get("between", "step"), keys.get("stamp")
    if (between, stamp) == ("linear", "end"):
        raise InputError(
            'stamp = "end" is for periods, but between = "linear" joins points in time. Remove one of them.'
        )
    return Rules(between, stamp, keys.get("uneven", False), keys.get("missing") == "skip")
