"""The command sweep, and how it and `info` print a sweep's table."""

import time
from argparse import Namespace
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from dswitch import solver
from dswitch.cli.common import client_for, figure, print_facts, print_json, print_table, setting, split_pair
from dswitch.cli.solving import problem_for
from dswitch.errors import InputError
from dswitch.store.schema import Json
from dswitch.sweeps.sweep import Sweep

_MOST_ROWS = 200  # that are printed of a table that has a store


def sweep(options: Namespace) -> None:
    began, over = time.perf_counter(), _axes(options.over)
    request = Sweep(problem_for(options), over, None, options.output, options.keep, options.overwrite)
    # Before a cluster is started, so that a finished store or a wrong one costs no place in a queue.
    table = request.finished()
    if table is not None:
        store = f"{options.output} (already solved)"
    else:
        store = options.output or "none; add -o STORE to keep the table"
        with client_for(options) as client:
            table = request.run(client, progress=True)
    solver.warn_of_miss(table)
    seconds = time.perf_counter() - began
    if options.json:
        print_json(as_json(table) | {"store": options.output, "seconds": seconds})
        return
    print_cases(table, has_store=options.output is not None)
    print()
    print_facts({"Cases": describe_cases(table), "Time": f"{seconds:.2f} s", "Store": store})


def as_json(table: xr.Dataset) -> Json:
    """What `--json` prints of a table: one entry for each case."""
    return {"cases": list(_cases(table)), "warning": table.attrs.get("warning")}


def describe_cases(table: xr.Dataset) -> str:
    sizes = " x ".join(f"{size} of {key}" for key, size in table["message"].sizes.items())
    failed = int((table["message"] != "").sum())
    return f"{table['message'].size} ({sizes})" + (f", of which {failed} failed" if failed else "")


def print_cases(table: xr.Dataset, has_store: bool) -> None:
    """A row for each case: its keys, its value from each regime, and the largest of their errors."""
    rows = [[*map(str, table["message"].dims), *table["regime"].values.tolist(), "Error"]]
    for case in _cases(table):
        if has_store and len(rows) > _MOST_ROWS:
            break
        values, worst = list(case["initial_value"].values()), max(case["initial_error"].values())
        figures = [figure(value, worst, max(map(abs, values))) for value in values]
        error = "not estimated" if np.isnan(worst) else f"{worst:.1e}"
        rows.append([*map(str, case["keys"].values()), *figures, "failed" if case["message"] else error])
    print_table(rows)
    if left_out := table["message"].size - len(rows[1:]):
        print(f"... and {left_out} more, which --json prints")


def _cases(table: xr.Dataset) -> Iterator[Json]:
    regimes = table["regime"].values.tolist()
    labels = {key: table[key].values.tolist() for key in table["message"].dims}
    arrays = {str(name): variable.values for name, variable in table.items()}
    for index in np.ndindex(table["message"].shape):
        case: Json = {"keys": {key: labels[key][i] for key, i in zip(labels, index, strict=True)}}
        for name, array in arrays.items():
            entry = array[index]
            case[name] = entry if isinstance(entry, str) else dict(zip(regimes, entry.tolist(), strict=True))
        yield case


def _axes(pairs: Iterable[str]) -> dict[str, list[Any]]:
    over = {}
    for pair in pairs:
        key, text = split_pair(pair, "--over", "KEY=VALUE,VALUE,...")
        if key in over:
            raise InputError(f"--over: {key} is given twice. Put all its values in one list.")
        words = _split_at_commas(text)
        if not all(word.strip() for word in words):
            raise InputError(f"--over {pair}: a value is empty. Leave no space after a comma.")
        over[key] = [setting(word) for word in words]
    return over


def _split_at_commas(text: str) -> list[str]:
    """Commas within brackets or quotes belong to a value, as in `max(x, 0)` or `[1, 2]`."""
    words, depth, quote = [""], 0, None
    for character in text:
        if quote:
            quote = None if character == quote else quote
        elif character in "\"'":
            quote = character
        elif character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        elif character == "," and depth == 0:
            words.append("")
            continue
        words[-1] += character
    return words
