import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import assert_same_bits, plant, snapshot

import dswitch
from dswitch.errors import InputError
from dswitch.problem import record
from dswitch.store.claim import Claim
from dswitch.store.location import Location

METHODS = {"markovian": dswitch.Markovian(), "marginal": dswitch.Marginal(paths=500)}


def test_xarray_alone_opens_it_lazily_and_quietly(tmp_path):
    for name, method in METHODS.items():
        dswitch.solve(plant(start="2027-01-01"), method, store=tmp_path / name)
    script = """
import sys, warnings, xarray, zarr, dask.array
sys.modules["dswitch"] = None
warnings.simplefilter("error")
for store in sys.argv[1:]:
    result = xarray.open_zarr(store)
    assert result.value.chunks and result.attrs["format_version"] == 2 and "date" in result.coords
    first = result.value.sel(time=0, regime="on").compute()
    print(result.regime.values.tolist(), result.policy.dtype, first.ndim)
print(sorted(xarray.open_zarr(store, group="tree")))
"""
    done = subprocess.run(
        [sys.executable, "-c", script, *METHODS], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stderr == ""
    assert done.stdout.splitlines() == ["['off', 'on'] int16 1"] * 2 + [
        "['count', 'entries', 'grid', 'origin', 'target']"
    ]


@pytest.mark.parametrize("name", METHODS)
def test_a_finished_store_is_returned_and_another_problems_is_kept(name, tmp_path):
    first = dswitch.solve(plant(), METHODS[name], store=tmp_path)
    assert_same_bits(first, dswitch.solve(plant(), METHODS[name]))
    before = snapshot(tmp_path)
    assert not (tmp_path / ".work").exists()
    assert_same_bits(dswitch.solve(plant(), METHODS[name], store=tmp_path), first)
    with pytest.raises(InputError, match=r"discount was 0\.1 and is now 0\.2.*--overwrite"):
        dswitch.solve(plant(discount=0.2), METHODS[name], store=tmp_path)
    assert snapshot(tmp_path) == before
    (tmp_path / "notes.txt").write_text("mine")
    for method in METHODS.values():
        replaced = dswitch.solve(plant(discount=0.2), method, store=tmp_path, overwrite=True)
        assert_same_bits(replaced, dswitch.solve(plant(discount=0.2), method))
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("kind", ["file", "folder", "zarr"])
def test_anything_else_is_never_replaced(kind, tmp_path):
    if kind == "zarr":
        xr.Dataset({"value": ("x", [1.0])}).to_zarr(tmp_path / "a", consolidated=False)
    else:
        (path := tmp_path / ("a" if kind == "file" else "a/value")).parent.mkdir(exist_ok=True)
        path.write_text("mine")
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match="not a dswitch store"):
        dswitch.solve(plant(), store=tmp_path / "a", overwrite=True)
    assert snapshot(tmp_path) == before


def test_a_store_in_use_is_refused(tmp_path):
    claim = Claim(Location(tmp_path))
    with pytest.raises(InputError, match="in use by another run"):
        dswitch.solve(plant(), store=tmp_path)
    claim.release()
    assert dswitch.solve(plant(), store=tmp_path).attrs["status"] == "complete"


def test_a_killed_run_on_another_host_does_not_block(tmp_path, monkeypatch):
    monkeypatch.setattr("dswitch.store.claim.HEARTBEAT", 0.05)
    (tmp_path / ".claim").write_text(
        json.dumps({"token": "a", "host": "elsewhere", "space": "", "pid": 1, "beat": 3})
    )
    assert dswitch.solve(plant(), store=tmp_path).attrs["status"] == "complete"


def test_credentials_in_a_url_are_refused_unrepeated():
    with pytest.raises(InputError, match="credentials") as error:
        dswitch.solve(plant(), store="s3://key:hush@bucket/a.zarr")
    assert "hush" not in str(error.value)


def test_callables_are_recognised_by_their_values(tmp_path):
    def problem(strike):
        return plant(regime={"off": {}, "on": {"profit": lambda x: x - strike}})

    dswitch.solve(problem(0.2), store=tmp_path)
    with pytest.raises(InputError, match=r"regime\.on\.profit has changed"):
        dswitch.solve(problem(0.3), store=tmp_path)
    record._SOLVED.clear()  # as in another process
    with pytest.raises(InputError, match="problem="):
        dswitch.simulate(tmp_path, 10)
    assert dswitch.simulate(tmp_path, 10, problem=problem(0.2)).sizes["path"] == 10


def test_an_edit_to_one_hour_of_a_year_is_noticed():
    def problem(hour):
        hourly = np.where(np.arange(8761) == hour, 2.0, 1.0)
        return plant(
            decisions=8760,
            curve={"f": {"times": np.arange(8761) / 8760, "values": hourly, "between": "step"}},
            state={"x": {"initial": 0.0, "drift": "f - x", "volatility": 1.0}},
            regime={"off": {}, "on": {"profit": lambda x, t: x - hourly[int(t * 8760)]}},
        )

    old, new = problem(1234), problem(1235)
    profits = (json.loads(record.to_json(p))["regime"] for p in (old, new))
    assert record.differences(*profits) == "on.profit has changed"
    assert record.law_differences(record.law_of(old), record.law_of(new)) == "state.x.drift has changed"


def test_a_later_format_is_refused(tmp_path):
    dswitch.solve(plant(), store=tmp_path)
    root = tmp_path / "zarr.json"
    root.write_text(root.read_text().replace('"format_version": 2', '"format_version": 99'))
    with pytest.raises(InputError, match=r"format_version 99.*Upgrade"):
        dswitch.bounds(tmp_path)


@pytest.mark.parametrize(
    ("version", "name"),
    [(1, "markovian"), (1, "marginal"), *((2, name) for name in ("markovian", "marginal", "stock", "given"))],
)
def test_stores_of_released_formats_still_work(version, name, tmp_path):
    """The archives are never made again. At the stored points, the rule must still give the stored values."""
    shutil.unpack_archive(Path(__file__).with_name(f"format-{version}.zip"), tmp_path)
    result = xr.open_zarr(tmp_path / name)
    assert result.attrs["format_version"] == version
    date, problem = result.isel(time=2).compute(), json.loads(result.attrs["problem"])
    date = date.dropna("node") if "node" in date.dims else date
    point = {state: date[state] for state in (*problem["state"], *problem.get("stock", ()))}
    found = dswitch.decide(result, date.time, point)
    np.testing.assert_allclose(found.value.transpose(*date.value.dims), date.value, atol=1e-9)
    interval = dswitch.bounds(tmp_path / name, paths=None if name == "given" else 500)
    assert (
        abs(interval.policy_value - result.initial_value) <= result.initial_error + 4 * interval.policy_error
    ).all()


def test_a_sweep_of_format_2_is_found_again(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("format-2.zip"), tmp_path)
    before = snapshot(tmp_path / "sweep")
    table = dswitch.sweep(plant(decisions=4), {"discount": [0.1, 0.2]}, store=tmp_path / "sweep")
    assert snapshot(tmp_path / "sweep") == before
    np.testing.assert_allclose(
        table.initial_value[0], dswitch.solve(plant(decisions=4)).initial_value, rtol=2e-3
    )
