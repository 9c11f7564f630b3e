"""Results and policies that go through Dask. tests/deploy/test_hosts.py does the same across real hosts."""

import pytest
from helpers import assert_same_bits, plant

import dswitch
from dswitch import InputError
from dswitch.runtime import temporary, visibility
from dswitch.store import on_scheduler

METHOD = dswitch.Markovian(points=24, checkpoint=6)


def files_held(dask_scheduler):
    return len(dask_scheduler.handlers[on_scheduler._HANDLER].__self__._files)


def test_a_result_comes_back_through_the_scheduler_and_leaves_nothing_there(two_workers, monkeypatch):
    monkeypatch.setattr(temporary, "_is_on_loopback", lambda connection: False)
    result = dswitch.solve(plant(), METHOD, client=two_workers)
    assert_same_bits(result, dswitch.solve(plant(), METHOD))
    assert two_workers.run_on_scheduler(files_held) == 0


def test_a_result_that_is_too_large_for_that_needs_a_store(two_workers, monkeypatch):
    monkeypatch.setattr(temporary, "unseen_by_workers", lambda claim, executor: "unseen")
    monkeypatch.setattr(temporary, "machine_memory", lambda: 1000)
    with pytest.raises(InputError, match=r"needs a store: .* take [\d.]+ .B, and at most 350 .*s3://"):
        dswitch.solve(plant(), METHOD, client=two_workers)


def test_a_policy_is_sent_to_workers_that_cannot_read_it_if_it_fits(two_workers, tmp_path, monkeypatch):
    result = dswitch.solve(plant(), METHOD, store=tmp_path / "store")
    expected = dswitch.simulate(result, 100)
    monkeypatch.setattr(visibility, "_blind_workers", lambda store, executor: ["node7"])
    assert_same_bits(dswitch.simulate(result, 100, client=two_workers), expected)
    monkeypatch.setattr(visibility, "machine_memory", lambda: 1000)
    with pytest.raises(InputError, match=r"store: the worker node7 cannot read it.*Put the store on"):
        dswitch.simulate(result, 100, client=two_workers)
