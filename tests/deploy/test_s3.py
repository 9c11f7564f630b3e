"""Every command on a store in S3, which moto serves."""

import os
import uuid
from pathlib import Path

import pytest
from deploy.support import METHODS, assert_same_bits, dswitch, run


@pytest.fixture
def s3():
    import s3fs

    return s3fs.S3FileSystem(use_listings_cache=False)


@pytest.fixture
def store(s3):
    bucket = f"dswitch-{uuid.uuid4().hex}"
    s3.mkdir(bucket)
    yield f"s3://{bucket}/runs/paper.zarr"
    s3.rm(bucket, recursive=True)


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
    solve = ("solve", "paper", "-o", store, *METHODS[method], "--json")
    dswitch(*solve)
    assert_same_bits(store, reference)

    def written():
        return {name: entry["LastModified"] for name, entry in s3.find(f"{store}/value", detail=True).items()}

    before = written()
    assert dswitch(*solve)["initial_value"] == expected["initial_value"]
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
