"""A table of the user's paths: a row for each path and time, or a column for each path."""

import os
import re
import unicodedata
import warnings
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from dswitch.errors import InputError, SolverWarning, suggestion
from dswitch.inputs.files import read_table
from dswitch.inputs.frames import read_frame
from dswitch.inputs.numerals import is_number
from dswitch.inputs.stamps import distinct
from dswitch.inputs.table import Limit, Options, Table, Wanted, folded, matches
from dswitch.inputs.times import read_times

LIMIT = Limit(megabytes=500, rows=10_000_000, advice="Split the paths, or give them as an xarray in Python.")

_NUMBERED = re.compile(r"(\D*)(\d+)\)?")

Columns = dict[str, int]
"""The position of each of a state's columns, by the label of its path. The label of the only one is empty."""


def read_path_table(
    source: str | os.PathLike[str] | pd.DataFrame,
    states: Sequence[str],
    needed: Sequence[str],
    start: datetime | None,
    options: Options,
) -> xr.Dataset:
    """Paths from a file or a frame, as a variable for each state by `path` and model `time`.

    Args:
        source: A CSV, Excel or Parquet file, or a pandas frame.
        states: The names of all states. Those that the table has are read.
        needed: The states that it must have.
        start: The moment of t = 0, if the problem has one.
        options: What the user says about the table's numbers and dates.
    """
    wanted = Wanted(("time",), tuple(needed), label="path", values_optional=True)
    if isinstance(source, pd.DataFrame):
        table = read_frame("paths", source, wanted, options, LIMIT)
    else:
        table = read_table(Path(source).expanduser(), wanted, options, LIMIT)
    time = table.column("time")
    label = table.column("path") if "path" in table else None
    columns = _state_columns(table, states, needed, {time, label})
    values = {column: table.numbers(column) for own in columns.values() for column in own.values()}
    filled = np.logical_or.reduce([np.isfinite(numbers) for numbers in values.values()])

    written = ["1"] * len(table) if label is None else table.text(label)
    labels, series = distinct([unicodedata.normalize("NFC", text) for text in written])
    times = read_times(table, [time], start, filled, series=series).times
    for column, numbers in values.items():
        missing = np.isnan(numbers) & ~np.isnan(times)
        if missing.any():
            raise InputError(f"{table.not_a_number(int(missing.argmax()), column)} Write a plain number.")
    rows = _rows_by_path(table, times, series, labels)

    several = max(columns.values(), key=len)
    if len(several) > 1:
        labels = list(several)
    variables = {}
    for state, own in columns.items():
        by_column = [values[own[key]][rows] for key in (several if len(several) > 1 else own)]
        variables[state] = (("path", "time"), np.concatenate(by_column))
    return xr.Dataset(variables, {"path": labels, "time": times[rows[0]]})


def _rows_by_path(table: Table, times: np.ndarray, series: np.ndarray, labels: Sequence[str]) -> np.ndarray:
    """The index of each row, by path and rising time. All paths must have the same times."""
    order = np.lexsort((times, series))
    order = order[~np.isnan(times[order])]
    repeated = (np.diff(times[order]) == 0) & (np.diff(series[order]) == 0)
    if repeated.any():
        raise InputError(
            f"{table.locate(order[repeated.argmax() + 1])}: this time is repeated. Give each once, "
            "with a column `path` to tell paths apart. If the clocks changed then, set timezone."
        )
    paths = np.split(order, np.searchsorted(series[order], np.arange(1, len(labels))))
    for number, own in enumerate(paths):
        if not np.array_equal(times[own], times[paths[0]]):
            raise InputError(
                f"{table.locate(int(np.argmax(series == number)))}: path {labels[number]} has other times "
                f"than path {labels[0]}. Give all paths the same times."
            )
    return np.array(paths)


def _state_columns(
    table: Table, states: Sequence[str], needed: Sequence[str], taken: set[int | None]
) -> dict[str, Columns]:
    """The columns of each state that the table has. Any that might be a path is used, refused or named."""
    exact = {state: matches(table.header, state) for state in states}
    taken = taken | {column for found in exact.values() for column in found}
    spare = [
        column
        for column in range(len(table.header))
        if column not in taken and any(is_number(row[column]) for row in table.cells[:100])
    ]
    unnamed = [column for column in spare if not table.header[column]]
    spare = [column for column in spare if table.header[column]]
    if any(unnamed) and "path" not in table:  # An unnamed first column only counts the rows.
        raise InputError(
            f"{table.source}: column {unnamed[-1] + 1} holds numbers, but has no name. "
            f"If it is a path, name it as in {states[0]}_2. If not, remove it."
        )
    suffixed: dict[str, list[tuple[str, int]]] = {state: [] for state in states}
    for column in spare:
        if owner := state_in_heading(table.header[column], states):
            suffixed[owner[0]].append((owner[1], column))
    columns = {state: _labelled(table, state, exact[state], suffixed[state]) for state in states}
    columns = {state: own for state, own in columns.items() if own}
    if len(needed) == 1 and needed[0] not in columns and _are_numbered([table.header[c] for c in spare]):
        columns[needed[0]] = {table.header[column]: column for column in spare}

    for state in needed if needed or columns else states:
        if state not in columns:
            raise InputError(
                f"{table.source}: no column '{state}'. {suggestion(state, filter(None, table.header))} "
                f"For a column to each path, name them {state}_1, {state}_2 and so on."
            )
    _check_same_paths(table, columns)
    used = {column for own in columns.values() for column in own.values()}
    unused = [table.header[column] for column in spare if column not in used]
    if unused:
        example = next(iter(columns))
        warnings.warn(
            f"{table.source}: the columns {_listing(unused)} name no state, and are not used. "
            f"If they are paths, name them {example}_1, {example}_2 and so on.",
            SolverWarning,
            stacklevel=2,
        )
    return columns


def state_in_heading(heading: str, states: Sequence[str]) -> tuple[str, str] | None:
    """The state that a heading such as power_2, power2 or power (high) starts with, and the rest of it."""
    for state in sorted(states, key=len, reverse=True):
        separator = r"[\W_]+" if state[-1].isdigit() else r"(?:[\W_]+|(?=\d))"
        if found := re.fullmatch(rf"(?i){re.escape(state)}{separator}(\w.*?)[)\]]?", heading):
            return state, found[1]
    return None


def _labelled(table: Table, state: str, exact: list[int], suffixed: list[tuple[str, int]]) -> Columns:
    """One state's columns by path, from those that have its name alone and those that add a label to it."""
    if len(exact) > 1 and not suffixed:
        return {str(number): column for number, column in enumerate(exact, 1)}
    if not exact and len(suffixed) == 1:
        return {}  # One column with another name, such as power_price, is not taken for the state.
    own = dict([*(("", column) for column in exact), *suffixed])
    # Beside `power`, `power.1` is another path, but `power_volume` may be anything.
    doubtful = bool(exact) and not all(label.isdigit() for label, _ in suffixed)
    if doubtful and "path" in table:
        return {"": table.column(state)}
    first = "0" if "1" in own else "1"  # the label of the column that has none
    if doubtful or len(own) < len(exact) + len(suffixed) or (exact and first in own):
        names = [table.header[column] for column in (*exact, *(column for _, column in suffixed))]
        raise InputError(
            f"{table.source}: the columns {_listing(names)} may all be paths of {state}. If they are, "
            f"name them {state}_1, {state}_2 and so on. If not, remove or rename the others."
        )
    if len(own) > 1:
        return {label or first: column for label, column in own.items()}
    return own


def _are_numbered(headings: Sequence[str]) -> bool:
    """Whether there are several headings that differ only by a number, as path 1 and path 2 do."""
    found = [_NUMBERED.fullmatch(folded(heading)) for heading in headings]
    stems = {match[1] if match else None for match in found}
    return len(set(headings)) == len(headings) > 1 and len(stems) == 1 and None not in stems


def _check_same_paths(table: Table, columns: dict[str, Columns]) -> None:
    widest = max(columns, key=lambda state: len(columns[state]))
    if len(columns[widest]) == 1:
        return
    names = _listing([table.header[column] for column in columns[widest].values()])
    if "path" in table:
        raise InputError(
            f"{table.source}: the columns {names} are each a path, but so are the rows that the column "
            "`path` labels. Keep one of the two layouts."
        )
    for state, own in columns.items():
        if set(own) != set(columns[widest]):
            raise InputError(
                f"{table.source}: {widest} has the columns {names}, and those of {state} do not match them. "
                "Give every state a column for each path, with the same endings."
            )


def _listing(names: Sequence[str], most: int = 8) -> str:
    return ", ".join(f"'{name}'" for name in names[:most]) + (", ..." if len(names) > most else "")
