"""Training on the user's own paths: its accuracy, and its growth with the paths in a Zarr store."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import standard
import xarray as xr

import dswitch
from benchmarks.timing import Line, seconds
from dswitch.runtime.capacity import format_bytes

_MEASURE = """
import sys, time, dask, dswitch, standard
dask.config.set(scheduler="sync")
began = time.perf_counter()
dswitch.solve(standard.put().problem, dswitch.Marginal(paths=sys.argv[1]), progress=False)
print(time.perf_counter() - began, 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
"""


def _put_paths(paths: int, seed: int = 0) -> xr.Dataset:
    returns = 0.04 / 50 + 0.2 / 50**0.5 * np.random.default_rng(seed).standard_normal((50, paths))
    prices = 36 * np.exp(np.cumsum(np.pad(returns, [(1, 0), (0, 0)]), axis=0))
    return xr.Dataset({"s": (("time", "path"), prices)}, {"time": np.linspace(0, 1, 51)})


def _factor_paths(paths: int) -> xr.Dataset:
    rng, x, decay = np.random.default_rng(0), np.zeros((33, paths)), np.exp(-4 / 365)
    for day in range(32):
        x[day + 1] = decay * x[day] + np.sqrt((1 - decay**2) / 8) * rng.standard_normal(paths)
    return xr.Dataset({"x": (("time", "path"), x)}, {"time": np.arange(33) / 365})


def given_accuracy() -> Iterator[Line]:
    for name, case, paths in (
        ("put", standard.put(), _put_paths(200_000)),
        ("take-or-pay", standard.take_or_pay(), _factor_paths(200_000)),
    ):
        ((regime, exact),) = case.value.items()
        found = dswitch.solve(case.problem, dswitch.Marginal(paths=paths), progress=False).sel(regime=regime)
        value, error = float(found.initial_value), float(found.initial_error)
        detail = f"{value:.4g} ± {error:.2g}; it is worth {exact:.5g}"
        yield Line(f"`{name}` on 200,000 given paths", detail, abs(value - exact) / error, 1, most=True)


def given_growth() -> Iterator[Line]:
    found = []
    for parts in (1, 10):
        with tempfile.TemporaryDirectory() as folder:
            _put_paths(200_000).chunk(path=10_000).to_zarr(folder, consolidated=False)
            for part in range(1, parts):
                more = _put_paths(200_000, part).chunk(path=10_000)
                more.to_zarr(folder, append_dim="path", consolidated=False)
            command = [sys.executable, "-c", _MEASURE, folder]
            found.append(
                np.array(subprocess.check_output(command, cwd=Path(__file__).parents[1]).split(), float)
            )
    few, many = found
    case = "Ten times 200,000 given paths in Zarr"
    yield Line(
        f"{case}: time", f"{seconds(few[0])}, then {seconds(many[0])}", many[0] / few[0], 11, most=True
    )
    detail = f"{format_bytes(few[1])}, then {format_bytes(many[1])}"
    yield Line(f"{case}: peak memory", detail, many[1] / few[1], 1.2, most=True)
