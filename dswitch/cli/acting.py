"""The commands simulate, bounds, sensitivities and plot."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

import dswitch
from dswitch.cli.common import by_regime, client_for, figure, print_json, print_table, settings
from dswitch.policy.simulate import FRESH_PATHS, path_count
from dswitch.policy.solution import Solution
from dswitch.store.failures import storage_errors
from dswitch.store.location import Location


def simulate(options: Any) -> None:
    paths = FRESH_PATHS if options.paths is None else options.paths
    if re.fullmatch(r"[-+]?\d+(_\d+)*(\.\d*)?([eE]\+?\d+)?", str(paths)):
        paths = path_count(float(paths))  # so that a count that is refused starts no cluster
    reading = {key: getattr(options, key) for key in ("decimal", "date_order", "timezone", "sheet")}
    with _opened(options) as (result, client):
        found = dswitch.simulate(result, paths, seed=options.seed, client=client, **reading)
    switches, shares = found["switches"].mean("path"), found["share"].isel(time=slice(-1)).mean("time")
    regimes, levels = found["regime"].values.tolist(), found["level"].values.tolist()
    if options.json:
        print_json(
            {
                "paths": found.sizes["path"],
                "mean": by_regime(found["mean"]),
                "standard_error": by_regime(found["standard_error"]),
                "switches": by_regime(switches),
                "quantiles": {
                    name: dict(zip(map(str, levels), row, strict=True))
                    for name, row in by_regime(found["quantiles"]).items()
                },
                "time": found["time"].values.tolist(),
                "share": {
                    name: by_regime(found["share"].sel(regime=name, drop=True).rename(operating="regime").T)
                    for name in regimes
                },
                **{name: by_regime(found[name]) for name in ("mean_stock", "mean_move") if name in found},
            }
        )
        return
    error, scale = float(found["standard_error"].max()), float(abs(found["mean"]).max())
    columns = {"Mean": found["mean"], "Std error": found["standard_error"]}
    columns |= {f"{level:.0%}": found["quantiles"].sel(level=level) for level in (0.05, 0.5, 0.95)}
    print(f"Discounted profit on {found.sizes['path']} path{'s' * (found.sizes['path'] > 1)}\n")
    rows = [
        [name, *(figure(float(c[i]), error, scale) for c in columns.values()), f"{float(switches[i]):.2f}"]
        for i, name in enumerate(regimes)
    ]
    print_table([["Starting in", *columns, "Switches"], *rows])
    if "mean_stock" in found:
        _print_profile(found)
        if len(regimes) == 1:
            return
    print("\nShare of the time in each regime\n")
    print_table(
        [
            ["Starting in", *regimes],
            *([name, *(f"{share:.1%}" for share in row)] for name, row in by_regime(shares).items()),
        ]
    )


def _print_profile(found: xr.Dataset) -> None:
    """The mean level on a dozen dates."""
    shown = found["mean_stock"].isel(
        time=np.unique(np.linspace(0, found.sizes["time"] - 1, 13).round().astype(int))
    )
    times, scale = (
        _labels(shown["date" if "date" in shown.coords else "time"].values),
        float(abs(shown).max()),
    )
    print("\nMean level of the stock, by starting regime\n")
    rows = [
        [when, *(figure(x, scale / 100, scale) for x in row)]
        for when, row in zip(times, shown.T.values, strict=True)
    ]
    print_table([["Time", *shown["regime"].values], *rows])


def _labels(values: np.ndarray) -> list[str]:
    """Dates, as short as they can all be; times; or names."""
    if values.dtype.kind != "M":
        return [f"{value:.6g}" if values.dtype.kind == "f" else str(value) for value in values]
    are_days = (values == values.astype("datetime64[D]")).all()
    return [text.replace("T", " ") for text in np.datetime_as_string(values, "D" if are_days else "m")]


def sensitivities(options: Any) -> None:
    names = options.parameters and [name.strip() for word in options.parameters for name in word.split(",")]
    with _opened(options) as (result, client):
        found = dswitch.sensitivities(
            result,
            curve=options.curve,
            by=options.by,
            parameters=names,
            paths=options.paths,
            seed=options.seed,
            client=client,
        )
    slopes, errors = found["delta" if "delta" in found else "sensitivity"], found["standard_error"]
    dim = str(slopes.dims[1])
    values = found[dim].values
    if options.json:
        labels = values.tolist() if values.dtype.kind == "f" else _labels(values)
        print_json(
            {
                dim: labels,
                str(slopes.name): by_regime(slopes),
                "standard_error": by_regime(errors),
                **found.attrs,
            }
        )
        return
    scale, rows = float(abs(slopes).max()), []
    for label, row, row_errors in zip(_labels(values), slopes.T.values, errors.T.values, strict=True):
        own = float(np.nanmax(np.abs(row))) if dim == "parameter" else scale
        cells = [(figure(x, e, own), figure(e, e, own)) for x, e in zip(row, row_errors, strict=True)]
        rows.append([label, *(text for pair in cells for text in pair)])
    headings = [text for name in found["regime"].values for text in (f"Starting in {name}", "Std error")]
    print_table([[dim.capitalize(), *headings], *rows])


def bounds(options: Any) -> None:
    with _opened(options) as (result, client):
        found = dswitch.bounds(result, paths=options.paths, seed=options.seed, client=client)
    if options.json:
        print_json({str(name): by_regime(array) for name, array in found.items()} | found.attrs)
        return
    error, scale = float(found["policy_error"].max()), float(abs(found["lower"]).max())
    ends = zip(by_regime(found["lower"]).items(), found["upper"].values, strict=True)
    print_table(
        [
            ["Starting in", "Lower", "Upper"],
            *([name, figure(low, error, scale), figure(high, error, scale)] for (name, low), high in ends),
        ]
    )
    print(f"\nA 95% interval from {found.attrs['paths']} paths, for {found.attrs['bounded']}.")
    if "note" in found.attrs:
        print(found.attrs["note"])


def plot(options: Any) -> None:
    time = None if options.time is None else settings([f"time={options.time}"], "--time")["time"]
    states = options.states and [name.strip() for name in options.states.split(",")]
    with _opened(options) as (result, client):
        at = settings(options.at, "--at")
        dswitch.plot(
            result, options.output, time=time, regime=options.regime, states=states, at=at, client=client
        )
    print(f"Wrote {options.output}")


@contextlib.contextmanager
def _opened(options: Any) -> Iterator[tuple[xr.Dataset, Any]]:
    """The store is checked before any cluster starts."""
    result = Solution(options.store).result
    with client_for(options) as client, storage_errors(Location(options.store)):
        yield result, client
