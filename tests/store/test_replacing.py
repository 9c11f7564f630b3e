"""--overwrite, stores of earlier releases, and names that could collide with a store's own."""

import json
import shutil
from pathlib import Path

import pytest
import xarray as xr
from helpers import assert_same_bits, interrupt, plant, snapshot

import dswitch
from dswitch import methods
from dswitch.errors import InputError, SolverWarning
from dswitch.store import publishing
from dswitch.store.location import Location

LATTICE = dswitch.Markovian(points=12, steps=12, checkpoint=6)
TREE = dswitch.Marginal(paths=300, steps=12)


@pytest.fixture
def solved(tmp_path):
    dswitch.solve(plant(), LATTICE, store=tmp_path / "store")
    return tmp_path / "store"


def test_a_refused_run_loses_nothing(solved, two_workers, monkeypatch):
    before = snapshot(solved)
    with pytest.raises(InputError, match="does not fit"):
        dswitch.solve(
            plant(decisions=None),
            dswitch.Markovian(points=10**6, steps=12 * 10**4, save=10**5),
            store=solved,
            overwrite=True,
        )
    monkeypatch.setattr("dswitch.runtime.connection.__version__", "0.0.1")
    with pytest.raises(InputError, match="same version"):
        dswitch.solve(plant(), store=solved, client=two_workers, overwrite=True)
    assert snapshot(solved) == before


def test_the_old_result_stands_until_the_new_one_is_ready(solved, cli):
    old, new = xr.open_zarr(solved).compute(), plant(discount=0.2)
    interrupt(new, LATTICE, solved, lambda stage, done: stage.fills, overwrite=True)
    assert_same_bits(xr.open_zarr(solved), old)
    assert_same_bits(dswitch.solve(plant(), LATTICE, store=solved), old)
    assert "Pending" in cli("info", solved, "--verify")[1]
    assert_same_bits(dswitch.solve(new, LATTICE, store=solved), dswitch.solve(new, LATTICE))


def test_the_old_result_survives_input_that_fails_late(solved):
    old = xr.open_zarr(solved).compute()
    with pytest.raises(InputError, match="NaN or infinite"):
        overflowing = plant(regime={"off": {}, "on": {"profit": "1.7e308", "terminal": "1.7e308"}})
        dswitch.solve(overflowing, LATTICE, store=solved, overwrite=True)
    assert_same_bits(dswitch.solve(plant(), LATTICE, store=solved), old)


@pytest.mark.parametrize(("step", "nth"), [("remove", 8), ("move", 1), ("move", 9), ("remove", -1)])
def test_a_run_that_dies_while_it_replaces_a_result(step, nth, solved, tmp_path):
    """It dies at the nth call of a step after it begins to publish, or at the last of them all."""
    dswitch.solve(plant(), TREE, store=tmp_path / "calm")
    real, publish, calls = getattr(Location, step), publishing.publish, []

    def dying(location, *names):
        calls.append(names)
        if len(calls) == nth or (nth == -1 and names == (".work",)):
            raise KeyboardInterrupt
        real(location, *names)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(publishing, "publish", lambda *a: patch.setattr(Location, step, dying) or publish(*a))
        dswitch.solve(plant(), TREE, store=solved, overwrite=True)
    dswitch.solve(plant(), TREE, store=solved)
    assert snapshot(solved) == snapshot(tmp_path / "calm")


@pytest.mark.parametrize("name", ["markovian", "marginal"])
def test_a_store_of_format_1_is_found_again_or_started_afresh(name, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("format-1.zip"), tmp_path)
    store, before = tmp_path / name, snapshot(tmp_path / name)
    root = json.loads((store / "zarr.json").read_text())
    problem = dswitch.Problem(**json.loads(root["attributes"]["problem"]))
    request = json.loads(root["attributes"]["request"])
    method = methods.METHODS[request.pop("name")](**request)
    assert dswitch.solve(problem, method, store=store).attrs["format_version"] == 1
    assert snapshot(store) == before

    root["attributes"]["status"] = "unfinished"
    (store / "zarr.json").write_text(json.dumps(root))
    (store / "work").mkdir()
    (store / "work/progress.json").write_text("{}")
    with pytest.warns(SolverWarning, match=r"begun by dswitch 0\.1\.0.*starts afresh"):
        dswitch.solve(problem, method, store=store)
    dswitch.solve(problem, method, store=tmp_path / "fresh")
    assert snapshot(store) == snapshot(tmp_path / "fresh")


@pytest.mark.parametrize("method", [dswitch.Markovian(points=4), TREE])
@pytest.mark.parametrize("names", ["work c entry Value", "treeline state __x checksums"])
def test_any_name_of_a_state(names, method, tmp_path):
    first, *_ = names = names.split()
    problem = plant(
        state={name: {"initial": 0.0, "volatility": 1.0} for name in names},
        regime={"off": {}, "on": {"profit": first}},
        decisions=2,
    )
    expected = dswitch.solve(problem, method)
    assert_same_bits(dswitch.solve(problem, method, store=tmp_path), expected)
    assert_same_bits(xr.open_zarr(tmp_path), expected)
    assert set(names) <= set(expected.coords)


def test_names_that_a_file_system_cannot_tell_apart(solved):
    (solved / ".CLAIM").touch()  # as the claim appears where letter case is ignored
    before = snapshot(solved)
    problem = plant(state={"Time": {"initial": 0.0, "volatility": 1.0}}, regime={"on": {"profit": "Time"}})
    with pytest.raises(InputError, match=r"state\.Time.*ignores letter case"):
        dswitch.solve(problem, LATTICE, store=solved, overwrite=True)
    assert snapshot(solved) == before


@pytest.mark.parametrize("name", ["run[1].zarr", "run*", "run?.zarr", "a::b #1 %20 {x}.zarr"])
def test_a_path_is_no_pattern(name, solved, tmp_path):
    neighbour = solved.rename(tmp_path / "run1.zarr")
    before, other = snapshot(neighbour), plant(discount=0.2)
    interrupt(other, LATTICE, tmp_path / name, lambda stage, done: stage.fills)
    dswitch.solve(other, LATTICE, store=tmp_path / name)
    assert_same_bits(
        dswitch.solve(plant(), LATTICE, store=tmp_path / name, overwrite=True), xr.open_zarr(neighbour)
    )
    assert snapshot(neighbour) == before == snapshot(tmp_path / name)
