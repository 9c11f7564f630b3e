"""How results and the tools' tables look in a notebook.

They are plain xarray Datasets, which users' code relies on. So IPython is given a formatter that knows them
by their variables, and leaves any other dataset to xarray.
"""

import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from dswitch import markup
from dswitch.cli.common import figure
from dswitch.cli.describing import describe_method, problem_facts
from dswitch.store import schema

Columns = Mapping[str, xr.DataArray]  # by heading


def register(shell: Any) -> None:
    """With an IPython shell. A formatter that was there before still gets the other datasets."""
    formatter = shell.display_formatter.formatters["text/html"]

    def show(dataset: xr.Dataset) -> str:
        usual = earlier(dataset) if earlier else dataset._repr_html_()
        own = summary(dataset)
        return (
            usual if own is None else f"{own}<details><summary>The whole dataset</summary>{usual}</details>"
        )

    earlier = formatter.for_type(xr.Dataset, show)


def summary(dataset: xr.Dataset) -> str | None:
    """HTML for a dataset that dswitch made, or for a selection from one. None for any other."""
    if "regime" not in dataset.variables:
        return None
    for variables, view in _VIEWS:
        if variables <= dataset.data_vars.keys():
            try:
                return view(dataset)
            except (KeyError, ValueError, TypeError):  # a look-alike, or one that the user has reshaped
                return None
    return None


def _result(result: xr.Dataset) -> str | None:
    if result.attrs.get("software") != schema.SOFTWARE:
        return None
    columns = {"Value": result["initial_value"], "Error": result["initial_error"]}
    if "intrinsic_value" in result.data_vars:
        columns["Intrinsic"] = result["intrinsic_value"]
    warning = markup.paragraph(f"Warning: {result.attrs['warning']}" if "warning" in result.attrs else "")
    if schema.is_sweep(result.attrs):
        texts = {name.capitalize(): result[name] for name in ("message", "warning")}
        columns |= {heading: texts[heading] for heading in texts if (texts[heading].values != "").any()}
        return markup.block("dswitch sweep", _table(columns, error="Error"), warning)
    facts = problem_facts(json.loads(result.attrs["problem"]))
    facts["Method"] = describe_method(json.loads(result.attrs["method"]))
    return markup.block(
        "dswitch result", _table(columns, error="Error"), warning, markup.table([], facts.items())
    )


def _bounds(found: xr.Dataset) -> str:
    columns = {"Lower": found["lower"], "Upper": found["upper"], "Std error": found["policy_error"]}
    return markup.block(
        "Bounds on the value",
        _table(columns, error="Std error", hidden="Std error"),
        markup.paragraph(f"A 95% interval from {found.attrs['paths']} paths, for {found.attrs['bounded']}."),
        markup.paragraph(found.attrs.get("note", "")),
    )


def _simulation(found: xr.Dataset) -> str:
    columns = {"Mean": found["mean"], "Std error": found["standard_error"]}
    columns |= {f"{level:.0%}": found["quantiles"].sel(level=level) for level in (0.05, 0.5, 0.95)}
    columns["Switches"] = found["switches"].mean("path")
    title = f"Discounted profit on {found.sizes['path']:,} path{'s' * (found.sizes['path'] > 1)}"
    return markup.block(title, _table(columns, error="Std error", plain="Switches"))


def _derivatives(found: xr.Dataset) -> str:
    name = "delta" if "delta" in found.data_vars else "sensitivity"
    columns = {name.capitalize(): found[name], "Std error": found["standard_error"]}
    if found["standard_error"].isnull().all():
        del columns["Std error"]
    return markup.block("Derivatives of the initial value", _table(columns, error="Std error"))


def _decision(found: xr.Dataset) -> str:
    columns = {name.capitalize(): found[name] for name in ("action", "move", "value") if name in found}
    return markup.block(f"What to do at t = {float(found['time']):.6g}", _table(columns, regime="Now in"))


def _boundaries(found: xr.Dataset) -> str:
    when = "date" if "date" in found.coords else "time"
    columns = {str(name): found[name] for name in (when, *found.data_vars)}
    return markup.block("Points at which the choice changes", _table(columns))


_VIEWS: list[tuple[set[str], Callable[[xr.Dataset], str | None]]] = [
    ({"initial_value", "initial_error"}, _result),
    ({"lower", "upper", "policy_value", "dual_value"}, _bounds),
    ({"mean", "standard_error", "quantiles", "switches", "operation"}, _simulation),
    ({"delta", "standard_error"}, _derivatives),
    ({"sensitivity", "standard_error"}, _derivatives),
    ({"action", "policy", "value"}, _decision),
    ({"along", "action_below", "action_above"}, _boundaries),
]


def _table(
    columns: Columns, *, error: str = "", hidden: str = "", plain: str = "", regime: str = "Starting in"
) -> str:
    """A row for each element of the columns, led by its labels.

    Args:
        columns: Arrays whose dimensions are among those of the first.
        error: The heading of the column of errors, at which the numbers of its row are rounded.
        hidden: That of a column which is not shown.
        plain: That of a column which is not rounded at the error.
        regime: The heading for the regimes' names.
    """
    first = next(iter(columns.values()))
    dims = [dim for dim in first.dims if dim != "crossing"]  # which only counts the rows
    labels = {str(dim): first[dim] for dim in dims}
    if "regime" in first.coords:
        labels["regime"] = first["regime"]
    shown = np.arange(min(first.size, markup.MOST_ROWS))
    places = dict(zip(first.dims, np.unravel_index(shown, first.shape), strict=True)) if first.dims else {}

    def values(array: xr.DataArray) -> np.ndarray:
        return np.broadcast_to(array.values[tuple(places[dim] for dim in array.dims)], shown.shape)

    head = [regime if name == "regime" else name for name in labels]
    cells, numeric = [_texts(values(array)) for array in labels.values()], set()
    errors = values(columns[error]) if error in columns else None
    for heading, array in columns.items():
        if heading == hidden:
            continue
        own = values(array)
        if own.dtype.kind == "f":
            numeric.add(len(head))
        if own.dtype.kind == "f" and errors is not None and heading != plain:
            scales = np.abs(np.nan_to_num(values(first)))
            cells.append([figure(*map(float, row)) for row in zip(own, errors, scales, strict=True)])
        else:
            cells.append(_texts(own))
        head.append(heading)
    return markup.table(head, zip(*cells, strict=True), numeric, first.size)


def _texts(values: np.ndarray) -> list[str]:
    """Numbers to seven digits, dates as short as they can all be, and names as they are."""
    if values.dtype.kind == "M":
        are_days = (values == values.astype("datetime64[D]")).all()
        return [text.replace("T", " ") for text in np.datetime_as_string(values, "D" if are_days else "m")]
    if values.dtype.kind == "f":
        return ["none" if np.isnan(value) else f"{value + 0.0:.7g}" for value in values]
    return [str(value) for value in values]
