"""Sweeps that are stopped, replaced, too large for one thread, or deadly to workers."""

import os

import numpy as np
import pytest
import xarray as xr
from helpers import assert_same_bits, plant

import dswitch
from dswitch import InputError
from dswitch.runtime import executor
from dswitch.runtime.run import Run
from dswitch.sweeps import batches, dispatch
from dswitch.sweeps.table import Table

SMALL = dswitch.Markovian(points=24)
OVER = {"discount": [0.0, 0.1, 0.2, 0.3]}


@pytest.fixture
def spread(monkeypatch):
    """The numbers of the cases that were given the whole cluster."""
    numbers, original = [], dispatch.Dispatcher._spread
    monkeypatch.setattr(dispatch.Dispatcher, "_spread", lambda *a: numbers.append(a[1]) or original(*a))
    return numbers


@pytest.mark.filterwarnings("ignore:Object at")
def test_a_stopped_sweep_solves_only_what_is_left(tmp_path, monkeypatch, cli):
    checkpoint, saved = Table.checkpoint, []

    def stopping(table, only_if_due=False):
        checkpoint(table)
        if table.done:
            saved.extend(set(range(4)) - set(table.missing()))
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Table, "checkpoint", stopping)
        dswitch.sweep(plant(), OVER, SMALL, store="table")
    assert not xr.open_zarr("table", consolidated=False).variables
    assert "unfinished" in cli("info", "table")[1]
    with pytest.raises(InputError, match=r"sweep\.discount"):
        dswitch.sweep(plant(), {"discount": [0.0, 0.1, 0.2, 0.4]}, SMALL, store="table")

    solve_whole, solved = batches._solve_whole, []
    monkeypatch.setattr(batches, "_solve_whole", lambda *a: solved.append(a[0].number) or solve_whole(*a))
    resumed = dswitch.sweep(plant(), OVER, SMALL, store="table")
    assert saved and sorted(saved + solved) == [0, 1, 2, 3]
    assert_same_bits(resumed, dswitch.sweep(plant(), OVER, SMALL))


def test_kept_cases_are_whole_results_and_go_with_their_table(tmp_path, two_workers):
    table = dswitch.sweep(
        plant(), {"discount": [0.0, 0.2]}, SMALL, store=tmp_path, keep=True, client=two_workers
    )
    kept = xr.open_zarr(tmp_path / table.store.sel(discount=0.2).item())
    assert_same_bits(kept, dswitch.solve(plant(discount=0.2), SMALL))
    with pytest.raises(InputError, match="it is a sweep"):
        dswitch.solve(plant(), SMALL, store=tmp_path)
    dswitch.sweep(plant(), {"horizon": [2.0]}, SMALL, store=tmp_path, keep=True, overwrite=True)
    assert os.listdir(tmp_path / "cases") == ["0.zarr"] and not (tmp_path / "discount").exists()
    dswitch.solve(plant(), SMALL, store=tmp_path, overwrite=True)
    assert not {"cases", "horizon", "message"} & set(os.listdir(tmp_path))
    with pytest.raises(InputError, match="no store to keep"):
        dswitch.sweep(plant(), OVER, keep=True)


def test_small_cases_share_tasks(monkeypatch):
    sizes = []
    monkeypatch.setattr(dispatch, "_TASK_SECONDS", 1e6)
    monkeypatch.setattr(
        dispatch, "solve_batch", lambda b: sizes.append(len(b.cases)) or batches.solve_batch(b)
    )
    monkeypatch.setattr(dispatch.Dispatcher, "_threads", 1)
    dswitch.sweep(plant(), {"discount": np.linspace(0, 1, 12)}, SMALL)
    assert max(sizes) > 1


def test_slow_cases_are_spread(tmp_path, two_workers, spread, monkeypatch):
    over = {"discount": [0.0, 0.1]}
    expected = dswitch.sweep(plant(), over, SMALL)
    spread.clear()
    monkeypatch.setattr(dispatch, "_SECONDS_AMONG_FEW", 0.0)
    assert_same_bits(dswitch.sweep(plant(), over, SMALL, store=tmp_path, client=two_workers), expected)
    assert spread == [0, 1] and not (tmp_path / ".cases").exists()


@pytest.mark.parametrize("keep", [False, True])
def test_a_large_case_goes_on_from_its_own_checkpoint(keep, tmp_path, monkeypatch):
    method, over = dswitch.Markovian(points=24, checkpoint=4), {"discount": [0.1]}
    checkpoint, reached = Run.checkpoint, []

    def stopping_once(run, stage, done):
        checkpoint(run, stage, done)
        reached.append((stage.name, done))
        if len(reached) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Run, "checkpoint", stopping_once)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(dispatch, "_SECONDS_AMONG_FEW", 0.0)
        dswitch.sweep(plant(), over, method, store=tmp_path, keep=keep)
    table = dswitch.sweep(plant(), over, method, store=tmp_path, keep=keep)
    assert len(reached) == len(set(reached)) > 2
    np.testing.assert_array_equal(table.initial_value[0], dswitch.solve(plant(), method).initial_value)


def test_a_case_beyond_a_threads_memory_is_spread_and_still_refined(spread, monkeypatch):
    monkeypatch.setattr(dispatch, "_SECONDS_AMONG_FEW", 600.0)
    monkeypatch.setattr(dispatch, "PROCESS_BYTES", 0)
    monkeypatch.setattr(executor.Resources, "local", lambda: executor.Resources(1, 4, 1e9))
    table = dswitch.sweep(plant(), {"discount": [0.1]})
    assert spread == [0]
    np.testing.assert_array_equal(table.initial_value[0], dswitch.solve(plant()).initial_value)
