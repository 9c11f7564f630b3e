"""Tables from pandas, and from Parquet files through it.

Their typed columns are written out as text that cannot be misread, so that all sources share one reader.
"""

import io
import numbers
from dataclasses import replace
from datetime import datetime
from decimal import Decimal

import numpy as np
import pandas as pd

from dswitch.errors import InputError
from dswitch.inputs.numerals import StoredNumber
from dswitch.inputs.table import Limit, Options, Table, Wanted, matches


def read_parquet(source: str, data: bytes, wanted: Wanted, options: Options, limit: Limit) -> Table:
    """The table in a Parquet file, with any index that pandas saved in it."""
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            f'{source}: reading Parquet needs pyarrow. Run pip install "dswitch[parquet]", '
            "or save the table as CSV."
        ) from None
    try:
        limit.check(source, rows=pyarrow.parquet.read_metadata(io.BytesIO(data)).num_rows)
        frame = pd.read_parquet(io.BytesIO(data), engine="pyarrow")
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{source}: this Parquet file is damaged ({error}). Write it again.") from error
    if not wanted.time and isinstance(frame.index, pd.RangeIndex):
        raise InputError("'time' is missing. Give the name of the file's column of times.")
    return read_frame(source, frame, wanted, options, limit)


def read_frame(source: str, frame: pd.DataFrame, wanted: Wanted, options: Options, limit: Limit) -> Table:
    """A frame's index and columns, with rows counted from 1.

    An index that has no name stands for the wanted time column, if that is not among the others.
    """
    limit.check(source, rows=len(frame))
    if frame.empty:
        raise InputError(f"{source}: it holds no data. Add the rows.")
    columns = [(_name(name), pd.Index(values)) for name, values in frame.items()]
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    columns[:0] = [(_name(level.name), level) for level in levels if level.name is not None]
    if len(levels) == 1 and levels[0].name is None:
        # A saved frame's default index only counts its rows.
        counter = isinstance(frame.index, pd.RangeIndex)
        if not wanted.time:
            columns.insert(0, ("index", frame.index))
        elif not (counter or matches([name for name, _ in columns], wanted.time[0])):
            columns.insert(0, (wanted.time[0], frame.index))
    header = tuple(name for name, _ in columns)
    found = [matches(header, name) for name in (*wanted.time, *wanted.values)]
    if wanted.values and all(found) and not wanted.values_optional:  # The others would only take time.
        columns = [columns[column] for column in sorted({0}.union(*found))]
        header = tuple(name for name, _ in columns)
    times = matches(header, wanted.time[0]) if wanted.time else [0]
    if times and options.timezone is None:
        options = replace(options, timezone=_zone_name(columns[times[0]][1]))
    cells = list(zip(*(_texts(values, options.timezone) for _, values in columns), strict=True))
    return Table(source, header, cells, range(1, len(cells) + 1), options)


def _name(name: object) -> str:
    return " ".join(map(str, name)) if isinstance(name, tuple) else str(name).strip()


def _zone_name(values: pd.Index) -> str | None:
    """The zone whose clock the times are on, and so `start` too.

    UTC or a fixed offset may be just how hours were stored, so it counts only for whole days.
    """
    if not isinstance(values, pd.DatetimeIndex) or values.tz is None:
        return None
    name = getattr(values.tz, "key", None) or getattr(values.tz, "zone", None)  # zoneinfo's, or pytz's
    if name is not None and not name.endswith("UTC"):
        return str(name)
    return f"{values[0]:%z}" if _are_midnights(values) else None


def _are_midnights(values: pd.DatetimeIndex) -> bool:
    local = values.tz_localize(None)
    return bool((local == local.normalize()).all())


def _texts(values: pd.Index, timezone: str | None) -> list[str]:
    if isinstance(values, pd.PeriodIndex):
        starts, ends = values.start_time, (values + 1).start_time
        return [
            f"{start} - {end}" if start else ""
            for start, end in zip(_moments(starts, "s"), _moments(ends, "s"), strict=True)
        ]
    if isinstance(values, pd.DatetimeIndex):
        return _dates(values, timezone)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iuf":
        return [StoredNumber.of(value) for value in values.tolist()]
    return [_text(value) for value in values.tolist()]


def _dates(values: pd.DatetimeIndex, timezone: str | None) -> list[str]:
    """Times in ISO 8601. Where all are at midnight on the table's own clock, they are dates alone."""
    local = values.tz_localize(None)
    on_own_clock = values.tz is None or (timezone is not None and _zone_name(values) == timezone)
    if on_own_clock and _are_midnights(values):
        return _moments(local, "D")
    texts = _moments(local, "us" if local.microsecond.any() else "s")
    if values.tz is None:
        return texts
    minutes = ((local - values.tz_convert(None)).total_seconds().fillna(0) // 60).astype(int).tolist()
    offsets = {m: f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in set(minutes)}
    return [text and text + offsets[offset] for text, offset in zip(texts, minutes, strict=True)]


def _moments(values: pd.DatetimeIndex, unit: str) -> list[str]:
    texts = values.to_numpy().astype(f"datetime64[{unit}]").astype(str).tolist()
    return ["" if text == "NaT" else text for text in texts]


def _text(value: object) -> str:
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool):
        return StoredNumber.of(float(value))
    return value.isoformat() if isinstance(value, datetime) else str(value).strip()
