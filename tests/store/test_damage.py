"""Finished stores whose files were lost or changed."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from helpers import DAMAGE, PLANT, assert_same_bits, plant, snapshot

import dswitch
from dswitch.errors import InputError
from dswitch.store import contents
from dswitch.store.reading import open_result

METHODS = {"markovian": dswitch.Markovian(points=30), "marginal": dswitch.Marginal(paths=500)}


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """A folder with a store of each method, in each format."""
    folder = tmp_path_factory.mktemp("sound")
    (folder / "p.toml").write_text(PLANT)
    for name, method in METHODS.items():
        dswitch.solve(dswitch.load(folder / "p.toml"), method, store=folder / name)
    shutil.unpack_archive(Path(__file__).with_name("format-1.zip"), folder / "format-1")
    return folder


@pytest.fixture
def copy_of(sound, tmp_path):
    return lambda name: shutil.copytree(sound / name, tmp_path / "store")


@pytest.fixture
def huge(monkeypatch):
    """Every store counts as too large to read or list when it is opened."""
    monkeypatch.setattr(contents, "_QUICK_LOCAL_CHUNKS", 0)
    monkeypatch.setattr(contents, "_LISTED_CHUNKS", 0)


def assert_each_is_named(store, kinds):
    for name, data in snapshot(store).items():
        for kind in kinds:
            DAMAGE[kind](store / name)
            with pytest.raises(InputError, match="is damaged") as error:
                open_result(store)
            assert name.as_posix() in str(error.value), kind
            (store / name).write_bytes(data)
    assert open_result(store).attrs["status"] == "complete"


@pytest.mark.parametrize("name", METHODS)
def test_any_damage_to_any_file_is_named(name, copy_of):
    assert_each_is_named(copy_of(name), DAMAGE)


@pytest.mark.parametrize("name", METHODS)
def test_format_1_gets_the_checks_that_it_allows(name, copy_of):
    assert_each_is_named(copy_of(f"format-1/{name}"), ["deleted", "emptied"])


@pytest.mark.parametrize("file", ["value/c/0/0/0/0", "initial_value/c/0", "time/c/0"])
def test_a_short_chunk_of_format_1(file, copy_of):
    store = copy_of("format-1/markovian")
    DAMAGE["truncated"](store / file)
    with pytest.raises(InputError, match=f"is damaged: {file}"):
        open_result(store)


@pytest.mark.parametrize("word", ["chunk_shape", "horizon", "discount", "points", "status", "software"])
def test_a_garbled_root_of_format_1(word, copy_of, cli):
    root = copy_of("format-1/markovian") / "zarr.json"
    root.write_text(root.read_text().replace(word, word.title()))
    status, _, err = cli("simulate", "store")
    assert status == 2 and "is damaged" in err


def test_no_bit_of_the_root_flips_unnoticed(copy_of):
    root = copy_of("markovian") / "zarr.json"
    data = root.read_bytes()
    for bit in np.random.default_rng(0).choice(8 * len(data), 300).tolist():
        changed = bytearray(data)
        changed[bit // 8] ^= 1 << bit % 8
        root.write_bytes(changed)
        with pytest.raises(InputError, match="damaged"):
            open_result(root.parent)


def test_every_command_names_it(copy_of, sound, cli):
    DAMAGE["flipped"](copy_of("markovian") / "policy/c/0/0/0")
    solve = ["solve", sound / "p.toml", "--set", "method.points=30", "-o"]
    for words in (solve, ["info"], ["info", "--verify"], ["simulate"], ["bounds"], ["plot", "-o", "a.png"]):
        status, out, err = cli(*words, "store")
        assert (status, out) == (2, "") and "policy/c/0/0/0 fails its checksum" in err
    assert cli(*solve, "store", "--overwrite")[0] == 0
    assert snapshot(Path("store")) == snapshot(sound / "markovian")


@pytest.mark.parametrize("opened", [str, xr.open_zarr])
def test_every_function_names_it(opened, copy_of):
    store = copy_of("marginal")
    DAMAGE["deleted"](store / "solver_centre/c/0/0/0")
    for tool in (
        lambda: dswitch.decide(opened(store), 0.5, {"x": 0.0}),
        lambda: dswitch.boundaries(opened(store)),
        lambda: dswitch.sensitivities(opened(store)),
        lambda: dswitch.solve(plant(), dswitch.Marginal(tree=store)),
    ):
        with pytest.raises(InputError, match="solver_centre/c/0/0/0 is missing"):
            tool()


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_huge_store_is_checked_as_it_is_read(kind, copy_of, huge, cli):
    DAMAGE[kind](copy_of("markovian") / "solver_continuation/c/0/0/0")
    assert json.loads(cli("info", "store", "--json")[1])["checked"] == "metadata"
    for words in (["info", "--verify"], ["simulate"]):
        status, _, err = cli(*words, "store")
        assert status == 2 and "damaged: solver_continuation/c/0/0/0" in err


def test_a_sound_chunk_of_another_run(copy_of, tmp_path):
    store = copy_of("markovian")
    dswitch.solve(plant(discount=0.2), METHODS["markovian"], store=tmp_path / "other")
    shutil.copy(tmp_path / "other/initial_value/c/0", store / "initial_value/c/0")
    with pytest.raises(InputError, match="initial_value/c/0 is not the chunk that the run wrote"):
        open_result(store)


def test_xarray_alone_notices_a_changed_chunk(copy_of):
    DAMAGE["flipped"]((store := copy_of("markovian")) / "value/c/0/0/0")
    with pytest.raises(ValueError, match="checksum"):
        xr.open_zarr(store).value.compute()


def test_an_open_result_never_shows_its_successors_values(copy_of):
    result = open_result(store := copy_of("markovian"))
    dswitch.solve(plant(discount=0.2), METHODS["markovian"], store=store, overwrite=True)
    with pytest.raises(InputError, match="replaced since it was opened"):
        result.value.compute()


@pytest.mark.parametrize("name", ["marginal", "format-1/marginal"])
def test_overwrite_mends_a_store_without_a_root(name, copy_of, sound):
    DAMAGE["emptied"]((store := copy_of(name)) / "zarr.json")
    result = dswitch.solve(plant(), METHODS["markovian"], store=store, overwrite=True)
    assert_same_bits(result, xr.open_zarr(sound / "markovian"))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_users_notes_and_copies_are_no_damage(copy_of, tmp_path):
    zarr.open_group(store := copy_of("markovian")).attrs["desk"] = "power"
    xr.Dataset({"hedge": ("month", [1.0, 2.0])}).to_zarr(tmp_path / "hedge")
    shutil.copytree(tmp_path / "hedge/hedge", store / "hedge")
    zarr.consolidate_metadata(store)
    assert open_result(store).hedge.values.tolist() == [1, 2]
    xr.open_zarr(store).to_zarr(tmp_path / "copy")
    assert_same_bits(open_result(tmp_path / "copy"), open_result(store))
