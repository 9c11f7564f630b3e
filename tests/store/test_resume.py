"""Runs that resume in a changed world: with less memory or disk, or with part of the store gone."""

import contextlib
import errno

import pytest
from helpers import DAMAGE, assert_same_bits, interrupt, plant

import dswitch
from dswitch import solver
from dswitch.errors import InputError, RunError
from dswitch.runtime.capacity import Capacity
from dswitch.runtime.executor import Resources
from dswitch.runtime.run import Run
from dswitch.store.location import Location

pytestmark = pytest.mark.filterwarnings("ignore::dswitch.errors.SolverWarning")

WILD = {"x": {"initial": 0.0, "drift": "-2 * x", "volatility": "sqrt(1 + x^2)"}}


@contextlib.contextmanager
def no_room_to_refine(problem, method):
    """A machine that fits the first plan, and nothing finer."""
    first = solver.plan(problem, method).check(Capacity(Resources.local(), None))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dswitch.runtime.executor.machine_memory", lambda: first.memory)
        yield


def part_way(nth):
    """True in the nth lattice or tree to have a checkpoint in mid-induction."""
    stages = set()

    def when(stage, done):
        if done < len(stage.dates):
            stages.add(stage)
        return len(stages) == nth

    return when


def test_less_memory_gives_the_coarser_tree_whole(tmp_path):
    problem, method = plant(state=WILD, decisions=2), dswitch.Marginal(tolerance=1e-6, steps=2, checkpoint=1)
    interrupt(problem, method, tmp_path, part_way(2))
    with no_room_to_refine(problem, method):
        result = dswitch.solve(problem, method, store=tmp_path)
        assert_same_bits(result, dswitch.solve(problem, method))
    assert "does not fit" in result.attrs["warning"]


def test_a_lattice_may_go_back_and_forth_between_machines(tmp_path):
    problem, method = plant(), dswitch.Markovian(tolerance=1e-8, steps=12, budget=3e5, checkpoint=2)
    finest = dswitch.solve(problem, method)
    last = f"{finest.sizes['x']} points"
    interrupt(problem, method, tmp_path, lambda stage, done: stage.label.startswith(last) and done == 6)
    with no_room_to_refine(problem, method):
        interrupt(problem, method, tmp_path, lambda stage, done: done == 2)
    assert_same_bits(dswitch.solve(problem, method, store=tmp_path), finest)


def test_a_resumed_run_plans_for_the_disk_that_it_began_with(tmp_path, monkeypatch):
    problem, method = plant(), dswitch.Markovian(tolerance=1e-8, steps=12, budget=3e5, checkpoint=2)
    free = solver.plan(problem, method).check(Capacity(Resources.local(), None)).result
    monkeypatch.setattr(Location, "free_bytes", lambda _: free)
    whole = dswitch.solve(problem, method, store=tmp_path / "whole")
    assert "does not fit" in whole.attrs["warning"]
    interrupt(problem, method, tmp_path / "resumed", part_way(1))
    free = 0
    assert_same_bits(dswitch.solve(problem, method, store=tmp_path / "resumed"), whole)


@pytest.mark.parametrize(
    ("method", "damage"),
    [
        (dswitch.Markovian(points=30, checkpoint=2), "deleted"),
        (dswitch.Marginal(paths=500, checkpoint=2), "deleted"),
        (dswitch.Markovian(points=12, chunk=80, checkpoint=2), "deleted"),
        (dswitch.Markovian(points=12, chunk=80, checkpoint=2), "emptied"),
        (dswitch.Markovian(points=12, chunk=80, checkpoint=2), "flipped"),
    ],
)
def test_a_store_that_lost_a_chunk_is_never_finished(method, damage, tmp_path):
    problem = plant(state={name: {"initial": 0.0, "volatility": 1.0} for name in "xy"})

    def chunks():
        return list(tmp_path.glob(".work/*/policy~*"))

    interrupt(problem, method, tmp_path, lambda stage, done: done > 4 and chunks())
    DAMAGE[damage](chunks()[0])
    with pytest.raises(RunError, match=r"lost chunks of policy.*--overwrite"):
        dswitch.solve(problem, method, store=tmp_path)
    with pytest.raises(InputError, match="unfinished"):
        dswitch.bounds(tmp_path)
    assert_same_bits(
        dswitch.solve(problem, method, store=tmp_path, overwrite=True), dswitch.solve(problem, method)
    )


@pytest.mark.parametrize("damage", ["flipped", "foreign"])
def test_a_spoilt_checkpoint_is_noticed_when_it_is_read(damage, tmp_path, monkeypatch):
    monkeypatch.setattr("dswitch.store.contents._QUICK_LOCAL_CHUNKS", 0)  # as if too large to read at once
    method = dswitch.Markovian(points=12, steps=12, checkpoint=6)
    for name, problem in {"own": plant(), "other": plant(discount=0.2)}.items():
        interrupt(problem, method, tmp_path / name, lambda stage, done: done == 6)
    (own,), (other,) = (list(tmp_path.glob(f"{name}/.work/*/*step-7*")) for name in ("own", "other"))
    DAMAGE[damage](own) if damage in DAMAGE else own.write_bytes(other.read_bytes())
    with pytest.raises(RunError, match=r"lost chunks of \.work/\w+-step"):
        dswitch.solve(plant(), method, store=tmp_path / "own")


@pytest.mark.parametrize("record", ["run.json", "progress.json"])
def test_a_run_whose_record_is_damaged_starts_afresh(record, tmp_path):
    method = dswitch.Markovian(points=12, steps=12, checkpoint=6)
    interrupt(plant(), method, tmp_path, lambda stage, done: stage.fills)
    DAMAGE["flipped"](tmp_path / ".work" / record)
    with pytest.warns(dswitch.SolverWarning, match="starts afresh"):
        result = dswitch.solve(plant(), method, store=tmp_path)
    assert_same_bits(result, dswitch.solve(plant(), method))


def test_the_advice_to_resume_warns_against_overwrite(cli, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Run, "checkpoint", stop)
    assert "--overwrite" not in cli("solve", "swing", "-o", "store")[2]
    assert "Leave out --overwrite" in cli("solve", "swing", "-o", "store", "--overwrite")[2]


def test_an_interrupt_that_breaks_clean_up_is_still_an_interrupt(tmp_path):
    def close_twice(location, name):
        try:
            raise KeyboardInterrupt
        finally:
            raise OSError(errno.EBADF, "Bad file descriptor")

    method = dswitch.Markovian(points=12, checkpoint=2)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("dswitch.store.durable.Store.drop", close_twice)
        dswitch.solve(plant(), method, store=tmp_path)
    assert_same_bits(dswitch.solve(plant(), method, store=tmp_path), dswitch.solve(plant(), method))

    try:
        raise KeyboardInterrupt
    except KeyboardInterrupt:  # one that the caller has dealt with hides no fault
        with pytest.raises(InputError, match="cannot be used"):
            dswitch.solve(plant(), method, store=tmp_path / "zarr.json/inner")
