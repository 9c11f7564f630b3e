"""Training on the user's own paths, which the tests simulate with NumPy."""

import json
import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from contracts import REVERSION, enumerated, store
from helpers import assert_same_bits, black_scholes, interrupt, plant

import dswitch
from dswitch import InputError, Marginal, SolverWarning
from dswitch.paths.given.path_set import PathSet

NO_DYNAMICS = {"x": {"initial": 0.0}}


def reverting(paths, times=None, speed=2.0, start=0.0, seed=0):
    """Exact paths of dx = -speed x dt + dW."""
    times = np.linspace(0, 1, 13) if times is None else times
    rng, x = np.random.default_rng(seed), [np.full(paths, start)]
    for decay in np.exp(-speed * np.diff(times)):
        x.append(decay * x[-1] + np.sqrt((1 - decay**2) / (2 * speed)) * rng.standard_normal(paths))
    return xr.Dataset({"x": (("time", "path"), np.array(x))}, {"time": times})


def train(paths, problem=None, **options):
    return dswitch.solve(problem or plant(state=NO_DYNAMICS), Marginal(paths=paths), **options)


@pytest.fixture(scope="module")
def paths():
    return reverting(600)


@pytest.fixture(scope="module")
def trained(paths):
    return train(paths)


@pytest.mark.parametrize("decisions", [12, None])
def test_against_the_lattice(decisions):
    exact = dswitch.solve(plant(decisions=decisions)).initial_value
    found = train(reverting(40_000, np.linspace(0, 1, 49)), plant(state=NO_DYNAMICS, decisions=decisions))
    assert (abs(found.initial_value - exact) < found.initial_error).all()
    assert (found.initial_standard_error < found.initial_error / 2.8).all()
    assert found.initial_error.max() < 0.01


def test_a_stock_against_enumeration():
    given = reverting(20_000, np.arange(7.0), REVERSION, start=0.2)
    found, lattice = train(given, store(state={"x": {"initial": 0.2}})), dswitch.solve(store())
    assert abs(found.initial_value - enumerated(store())) < found.initial_error < 0.03 * found.initial_value
    assert abs(found.intrinsic_value - lattice.intrinsic_value) < 0.03


def test_several_states_in_logs_against_margrabe():
    rng, times = np.random.default_rng(0), np.linspace(0, 1, 4)
    steps = rng.standard_normal((4, 3, 20_000)) * 0.2 / 3**0.5 - 0.02 / 3
    prices = np.exp(np.cumsum(np.pad(steps, [(0, 0), (1, 0), (0, 0)]), axis=1))
    given = xr.DataArray(prices, {"state": list("abcd"), "time": times}, ("state", "time", "path"))
    problem = dswitch.Problem(
        horizon=1,
        decisions=3,
        state={name: {"initial": 1, "scale": "log"} for name in "abcd"},
        regime={"live": {}, "done": {}},
        cost={"live": {"done": "-max(a - b, 0)"}},
    )
    found = train(given, problem).sel(regime="live")
    assert abs(found.initial_value - black_scholes(1, 1, 0.2 * 2**0.5)[0]) < found.initial_error < 0.012


def test_the_value_is_what_simulate_earns_on_the_second_half_and_the_fit_never_sees_that():
    given = reverting(400, np.linspace(0, 1, 25))
    found = train(given)
    run = dswitch.simulate(found, given.isel(path=slice(200, None)))
    np.testing.assert_allclose(found.initial_value, run["mean"], rtol=1e-12)
    np.testing.assert_allclose(found.initial_standard_error, run.standard_error, rtol=1e-9)
    given["x"][1:, 200:] += 0.1
    other = train(given)
    assert_same_bits(other[["solver_fit"]], found[["solver_fit"]])
    assert (other.initial_value > found.initial_value).all()


def test_the_problems_own_dynamics_are_set_aside(paths, trained):
    state = {"x": {"initial": 0.0, "drift": lambda x: 5 - x, "volatility": 3.0}}
    problem = plant(state=state, jump={"up": {"rate": 9, "to": {"x": "x + 1"}}})
    found = train(paths, problem)
    assert_same_bits(found, trained)
    assert dswitch.decide(found, 0.5, {"x": 1.0}, problem=problem).action.values.tolist() == ["on", "on"]


def test_few_paths_have_a_wide_error_that_covers():
    exact, covered = dswitch.solve(plant()).initial_value, []
    for seed in range(12):
        with pytest.warns(SolverWarning, match="only 15 held-out paths"):
            found = train(reverting(30, np.linspace(0, 1, 25), seed=seed))
        covered.append((abs(found.initial_value - exact) < found.initial_error).all().item())
    assert sum(covered) >= 11 and found.sizes["node"] <= 2


def test_paths_that_repeat_their_neighbours_count_for_less():
    given = reverting(64)
    few, repeated = train(reverting(6400)), train(given.isel(path=np.repeat(np.arange(64), 100)))
    assert (repeated.initial_standard_error > 5 * few.initial_standard_error).all()


WRITERS = {
    "paths.zarr": lambda data, file: data.chunk(path=250, time=5).to_zarr(file, consolidated=False),
    "old.zarr": lambda data, file: data.transpose().to_zarr(file, zarr_format=2),
    "paths.nc": lambda data, file: data.to_netcdf(file, engine="h5netcdf"),
    "classic.nc": lambda data, file: data.x.to_netcdf(file, engine="scipy"),
    "paths.parquet": lambda data, file: data.to_dataframe().to_parquet(file),
    "paths.csv": lambda data, file: data.to_dataframe().to_csv(file),
    "wide.csv": lambda data, file: data.x.to_pandas().add_prefix("x_").to_csv(file),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_kind_of_file_gives_the_same_bits(name, paths, trained, tmp_path):
    WRITERS[name](paths, tmp_path / name)
    assert_same_bits(train(tmp_path / name), trained)
    assert_same_bits(
        dswitch.simulate(trained, tmp_path / name)[["mean"]], dswitch.simulate(trained, paths)[["mean"]]
    )


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_large_table_in_any_order_is_read_as_a_small_one_is(kind, paths, trained, tmp_path, monkeypatch):
    monkeypatch.setattr("dswitch.inputs.long_paths._LEAST_ROWS", 10)
    monkeypatch.setattr("dswitch.inputs.long_paths._LEAST_BYTES", 10)
    frame, file = paths.to_dataframe(), tmp_path / "table"
    frame = frame.reset_index().sort_values(["time", "path"], ascending=[False, True])
    write = getattr(frame, f"to_{kind}")
    write(file, index=False)
    with monkeypatch.context() as patch:
        patch.delattr("dswitch.paths.given.opening.read_path_table")
        assert_same_bits(train(file), trained)
    frame.iloc[7, 0] = frame.iloc[700, 0]
    write(file, index=False)
    with pytest.raises(InputError, match="this time is repeated"):
        train(file)


def test_dates_and_a_tables_options(paths, trained, tmp_path):
    days = pd.date_range("2027-01-01", periods=13)
    problem = plant(state=NO_DYNAMICS, start="2027-01-01", horizon=12 / 365)
    expected = train(paths.assign_coords(time=np.arange(13) / 365), problem)
    frame = paths.assign_coords(time=days).to_dataframe()
    frame.to_csv(tmp_path / "p.csv", sep=";", decimal=",", date_format="%d/%m/%y")
    table = {"file": tmp_path / "p.csv", "date_order": "dmy"}
    for given in (paths.assign_coords(time=days), paths.assign_coords(time=days - days[0]), frame, table):
        assert_same_bits(train(given, problem), expected)


@pytest.mark.slow
def test_workers_read_a_store_themselves(two_workers, tmp_path, monkeypatch):
    given, read = reverting(20_000), PathSet.read
    given.to_zarr(tmp_path / "paths.zarr", consolidated=False)
    expected, client, seen = train(given), os.getpid(), []

    def counting(self, times):
        assert os.getpid() == client
        seen.append((found := read(self, times)).size)
        return found

    monkeypatch.setattr(PathSet, "read", counting)
    lazy = xr.open_zarr(tmp_path / "paths.zarr", consolidated=False)
    for source in (tmp_path / "paths.zarr", lazy, given):
        assert_same_bits(train(source, client=two_workers), expected)
    assert sum(seen) < 3 * 2000


@pytest.mark.parametrize("name", ["paths.zarr", "paths.csv", None])
def test_a_run_resumes_on_the_same_paths_alone(name, paths, trained, tmp_path):
    def source(data):
        if name is None:
            return data
        if name.endswith("zarr"):
            data.to_zarr(tmp_path / name, mode="w", consolidated=False)
        else:
            WRITERS[name](data, tmp_path / name)
        return tmp_path / name

    problem, given = plant(state=NO_DYNAMICS), source(paths)
    method = Marginal(paths=given, checkpoint=4)
    interrupt(problem, method, tmp_path / "a", lambda stage, done: done == 8)
    assert_same_bits(train(given, store=tmp_path / "a"), trained)
    interrupt(problem, method, tmp_path / "b", lambda stage, done: done == 8)
    changed = paths.copy(deep=True)
    changed["x"][5, 400] *= -1
    with pytest.raises(InputError, match=r"method\.paths"):
        train(source(changed), store=tmp_path / "b")


def spoilt(value):
    def spoil(data):
        data["x"][7, 555] = value
        return data

    return spoil


@pytest.mark.parametrize(
    ("change", "says"),
    [
        (spoilt(np.nan), "x has the value nan on path 555 at t = 0.583333"),
        (spoilt(11), "x has the value 11 on path 555.* at most 10"),
        (lambda data: data.drop_isel(time=4), "no value at t = 0.333333, which is a decision date"),
        (lambda data: data.isel(time=slice(1, None)), "must cover 0 to the horizon"),
        (lambda data: data.rename(x="price"), "the state x is missing"),
        (lambda data: data.rename(path="scenario"), "Found the dimensions time, scenario"),
        (lambda data: data + 1, r"x starts at 1, and state\.x\.initial is 0"),
        (lambda data: data.isel(path=slice(5)), "5 paths are too few"),
        (lambda data: data.astype(str), "Give numbers"),
        (lambda data: data.x.values, "an array has no names"),
        (lambda data: "nowhere.zarr", "nowhere.zarr: cannot read"),
        (lambda data: "20000", "whole number"),
    ],
)
def test_bad_paths_are_refused_by_name(change, says, paths):
    with pytest.raises(InputError, match=says):
        train(change(paths.copy(deep=True)), plant(state={"x": {"initial": 0.0, "max": 10}}))


def test_doubts_are_told(paths, tmp_path):
    with pytest.warns(SolverWarning, match=r"state\.x stays at its initial value"):
        dswitch.solve(plant(state=NO_DYNAMICS))
    with pytest.warns(SolverWarning, match="start between"):
        train(paths + xr.DataArray(np.linspace(-0.1, 0.1, 600), dims="path"))
    with pytest.warns(SolverWarning, match="only the 7 from 0 to the horizon"):
        train(paths, plant(state=NO_DYNAMICS, horizon=0.5, decisions=None))
    with pytest.warns(SolverWarning, match="Give more paths"):
        dswitch.solve(plant(), Marginal(paths=paths, tolerance=1e-3))
    encoding = {"x": {"chunks": (13, 100), "fill_value": 0.0, "_FillValue": None}}
    paths.to_zarr(tmp_path / "p.zarr", encoding=encoding, consolidated=False)
    (tmp_path / "p.zarr/x/c/0/5").unlink()
    with pytest.warns(SolverWarning, match="1 of the 6 chunks of x are not there"):
        train(tmp_path / "p.zarr")


def test_uneven_times_are_the_dates_of_free_switching():
    times = np.array([0, 0.1, 0.15, 0.5, 1])
    found = train(reverting(400, times), plant(state=NO_DYNAMICS, decisions=None))
    np.testing.assert_allclose(found.time, times)
    assert dswitch.decide(found, 0.5, {"x": 1.0}).action.values.tolist() == ["on", "on"]


def test_what_needs_a_model_is_refused(paths, trained, tmp_path):
    for tool in (dswitch.simulate, dswitch.sensitivities, lambda r: dswitch.decide(r, 0, {"x": 0.4})):
        with pytest.raises(InputError, match="trained on given paths"):
            tool(trained)
    for option in ({"scheme": "paper"}, {"steps": 24}, {"tree": "old.zarr"}):
        with pytest.raises(InputError, match="given paths"):
            dswitch.solve(plant(), Marginal(paths=paths, **option))
    train(paths, plant(), store=tmp_path / "own")
    with pytest.raises(InputError, match="trained on given paths"):
        dswitch.solve(plant(), Marginal(tree=tmp_path / "own"))


def test_the_commands_and_a_sweep(paths, trained, cli, tmp_path):
    (tmp_path / "desk").mkdir()
    WRITERS["paths.nc"](paths, tmp_path / "desk/paths.nc")
    (tmp_path / "desk/plant.toml").write_text(
        'horizon = 1\ndiscount = 0.1\ndecisions = 12\nmethod.paths = "paths.nc"\nstate.x.initial = 0\n'
        'regime.off = {}\nregime.on.profit = "x - 0.2"\ncost.default = 0.02\n'
    )
    assert "300 more held out" in cli("check", "desk/plant.toml")[1]
    assert cli("solve", "desk/plant.toml", "-o", "out")[0] == 0
    assert_same_bits(xr.open_zarr("out"), trained)
    found = json.loads(cli("bounds", "out", "--json")[1])
    assert found["upper"]["on"] is None and "no upper bound" in found["note"]
    assert found["lower"]["on"] < trained.initial_value[1] == found["policy_value"]["on"]
    assert cli("plot", "out", "-o", "out.png")[0] == cli("info", "out", "--verify")[0] == 0

    def sweep(given):
        return dswitch.sweep(plant(), {"cost.default": [0.02, 0.1]}, Marginal(paths=given), store="table")

    np.testing.assert_array_equal(sweep(paths).initial_value[0], trained.initial_value)
    with pytest.raises(InputError, match="paths"):
        sweep(paths.copy(data={"x": paths.x.values[:, ::-1]}))
