"""The commands simulate, bounds and plot."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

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
    print("\nShare of the time in each regime\n")
    print_table(
        [
            ["Starting in", *regimes],
            *([name, *(f"{share:.1%}" for share in row)] for name, row in by_regime(shares).items()),
        ]
    )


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
