"""Every command on a store in S3, which MinIO serves."""

import json
import os
import subprocess
import sys
import uuid
from pathlib import Path

import late_tasks
import numpy as np
import pytest
import xarray
from deploy.support import METHODS, assert_same_bits, dswitch, run, until
from helpers import interrupt, plant

from dswitch import InputError, Marginal, Markovian, solve, sweep
from dswitch.store.location import Location

SMALL = Markovian(points=12, steps=12, checkpoint=6)


@pytest.fixture
def s3():
    import s3fs

    return s3fs.S3FileSystem(use_listings_cache=False)


@pytest.fixture
def store(s3):
    bucket = f"dswitch-{uuid.uuid4().hex}"
    s3.mkdir(bucket)
    yield f"s3://{bucket}/runs/paper.zarr"
    for name in s3.find(bucket):
        s3.rm_file(name)
    s3.rmdir(bucket)


def objects(s3, store):
    return {name.partition(".zarr/")[2]: s3.cat_file(name) for name in s3.find(store)}


@pytest.mark.parametrize("method", METHODS)
def test_solve_on_workers(method, store, s3, on_threads):
    reference, expected = on_threads(method)
    found = dswitch("solve", "paper", "-o", store, *METHODS[method], "--workers", "2", "--json")
    assert found["initial_value"] == expected["initial_value"]
    assert_same_bits(store, reference)
    assert not list(Path().iterdir())
    secret = os.environ["AWS_SECRET_ACCESS_KEY"].encode()
    assert not any(secret in content for content in s3.cat(s3.find(store)).values())


@pytest.mark.parametrize("method", METHODS)
def test_commands_on_a_finished_store(method, store, s3, on_threads):
    reference, expected = on_threads(method)
    words = ("solve", "paper", "-o", store, *METHODS[method], "--json")
    dswitch(*words)
    assert_same_bits(store, reference)

    def written():
        return {name: entry["LastModified"] for name, entry in s3.find(f"{store}/value", detail=True).items()}

    before = written()
    assert dswitch(*words)["initial_value"] == expected["initial_value"]
    assert before and written() == before

    description = run("info", store).stdout.lower()
    assert "complete" in description and "incomplete" not in description
    assert all(regime.lower() in description for regime in expected["initial_value"])

    simulated = run("simulate", store).stdout
    assert all(regime in simulated for regime in expected["initial_value"])

    found, local = dswitch("bounds", store, "--json"), dswitch("bounds", reference, "--json")
    assert (found["lower"], found["upper"]) == (local["lower"], local["upper"])

    run("plot", store, "-o", "plot.png")
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
def test_a_killed_run_goes_on(flags, store, s3):
    words = ["solve", "paper", "--steps", "60", "--set", "method.points=40", "method.checkpoint=10"]
    with subprocess.Popen([sys.executable, "-m", "dswitch", *words, "-o", store]) as killed:
        try:
            until(lambda: s3.exists(f"{store}/.work/progress.json"), "a checkpoint")
        finally:
            killed.kill()
    assert s3.exists(f"{store}/.claim")
    run(*words, "-o", store, *flags)
    run(*words, "-o", "calm.zarr")
    files = (path for path in Path("calm.zarr").rglob("*") if path.is_file())
    assert objects(s3, store) == {str(path.relative_to("calm.zarr")): path.read_bytes() for path in files}


def test_a_sweep_that_keeps_its_cases(store, two_workers):
    table = sweep(plant(), {"discount": [0.1, 0.2]}, SMALL, store=store, keep=True, client=two_workers)
    kept = xarray.open_zarr(f"{store}/{table.store.sel(discount=0.2).item()}")
    alone = solve(plant(discount=0.2), SMALL)
    assert (kept.value == alone.value).all() and (table.initial_value[1] == alone.initial_value).all()
    assert "2 whole results, all checked" in run("info", store, "--verify").stdout


def test_a_claim_that_appears_just_before_the_write(store, monkeypatch):
    """The server's refusal of the conditional write is then all that tells."""
    (location := Location(store)).create("claim", 1)
    answers = iter([False, True])
    monkeypatch.setattr(location, "exists", lambda name: next(answers))
    with pytest.raises(FileExistsError):
        location.create("claim", 2)
    assert location.read("claim") == 1


@pytest.mark.parametrize("case", late_tasks.CASES)
def test_a_dead_runs_task_spoils_nothing(case, store, two_workers):
    late_tasks.assert_harmless(case, store, two_workers)


@pytest.mark.parametrize("name", ["run[1]", "run*", "run?", "run #1 %41+"])
def test_a_url_is_no_pattern(name, store, s3):
    neighbour, own = store.replace("paper", "run1"), store.replace("paper", name)
    solve(plant(), SMALL, store=neighbour)
    before = objects(s3, neighbour)
    interrupt(plant(discount=0.2), SMALL, own, lambda stage, done: stage.fills)
    solve(plant(discount=0.2), SMALL, store=own)
    solve(plant(), SMALL, store=own, overwrite=True)
    assert objects(s3, neighbour) == before == objects(s3, own)


def test_damage_is_named(store, s3, cli):
    solve(plant(), SMALL, store=store)
    s3.rm_file(f"{store}/value/c/0/0/0")
    s3.pipe_file(f"{store}/x/c/0", b"")
    status, _, errors = cli("info", store, "--verify")
    assert status == 2 and "value/c/0/0/0 is missing; x/c/0 has 0 bytes" in errors


@pytest.mark.parametrize("protected", ["*", "*/value/*"])
def test_a_refused_delete_is_reported(protected, store, s3, monkeypatch):
    """A bucket's policy does not bind MinIO's root user, so the run goes as an anonymous one."""
    solve(plant(), SMALL, store=store)
    bucket = store.split("/")[2]
    everyone, arn = {"Principal": {"AWS": ["*"]}}, f"arn:aws:s3:::{bucket}"
    statements = [
        everyone | {"Effect": "Allow", "Action": ["s3:*"], "Resource": [arn, f"{arn}/*"]},
        everyone | {"Effect": "Deny", "Action": ["s3:DeleteObject"], "Resource": [f"{arn}/{protected}"]},
    ]
    policy = json.dumps({"Version": "2012-10-17", "Statement": statements})
    s3.call_s3("put_bucket_policy", Bucket=bucket, Policy=policy)
    anonymous = type(s3)(anon=True, use_listings_cache=False)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="could not be deleted"):
        patch.setattr("dswitch.store.location._file_system", lambda scheme: anonymous)
        solve(plant(discount=0.2), SMALL, store=store, overwrite=True)
    if protected == "*":  # that is found out before any work
        assert solve(plant(), SMALL, store=store).attrs["status"] == "complete"
    else:
        assert "0.2" in solve(plant(discount=0.2), SMALL, store=store).attrs["problem"]


def test_training_on_paths_in_s3_and_noticing_that_they_change(store):
    steps = np.random.default_rng(0).standard_normal((13, 400)) * (np.arange(13) > 0)[:, None]
    paths = xarray.Dataset({"x": (("time", "path"), steps.cumsum(axis=0))}, {"time": np.linspace(0, 1, 13)})
    paths.to_zarr(source := store.replace("paper", "paths"), consolidated=False)
    found = solve(plant(), Marginal(paths=source), store=store)
    assert found.initial_value.equals(solve(plant(), Marginal(paths=paths)).initial_value)
    (-paths).to_zarr(source, mode="w", consolidated=False)
    with pytest.raises(InputError, match=r"method\.paths"):
        solve(plant(), Marginal(paths=source), store=store)
