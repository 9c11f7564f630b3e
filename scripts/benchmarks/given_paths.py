"""Training on the user's own paths: its accuracy, and its growth with the paths in a Zarr store."""

import tempfile
from collections.abc import Iterator

import numpy as np
import standard
import xarray as xr

import dswitch
from benchmarks.timing import Line, in_fresh_process, tenfold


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
            method = f"dswitch.Marginal(paths={folder!r})"
            found.append(in_fresh_process(f"dswitch.solve(standard.put().problem, {method}, progress=False)"))
    yield from tenfold("Ten times 200,000 given paths in Zarr", *found)
