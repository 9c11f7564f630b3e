"""deploy/driver.sbatch, on the real Slurm."""

import json
import subprocess
from pathlib import Path

import pytest
from deploy.support import DEPLOY, assert_same_bits, executable, run, until

# It takes a few seconds, and has a checkpoint early on.
SOLVE = [
    "solve",
    "paper",
    "--steps",
    "600",
    "--set",
    "method.points=200",
    "method.checkpoint=5",
    "method.save=2",
]


def submit(*words):
    command = ["sbatch", "--parsable", DEPLOY / "driver.sbatch", *words]
    return subprocess.check_output(command, text=True).strip()


def facts(job):
    words = subprocess.check_output(["scontrol", "--oneliner", "show", "job", job], text=True).split()
    return dict(word.split("=", 1) for word in words if "=" in word)


def ended(job):
    until(lambda: facts(job)["JobState"] in ("COMPLETED", "FAILED"), "the driver to end", 240)
    return facts(job)


def test_it_is_requeued_before_its_walltime_and_resumes(slurm, mocks):
    """The first start is held at an early checkpoint, so that the warning always comes in mid-run."""
    held = """#!/usr/bin/env python
    import os, sys, time
    from dswitch.cli import main
    from dswitch.store.durable import Store
    print("words:", *sys.argv[1:], flush=True)
    commit = Store.commit

    def commit_and_wait(store):
        commit(store)
        if store.progress and not os.getenv("SLURM_RESTART_COUNT"):
            open("held", "w").close()
            time.sleep(600)

    Store.commit = commit_and_wait
    sys.exit(main())
    """
    executable(mocks / "dswitch", held)
    job = submit(*SOLVE, "-o", "store", "--overwrite")
    until(Path("held").exists, "a checkpoint", 120)
    assert json.loads(Path("store/.work/progress.json").read_text())["stages"]
    subprocess.run(["scancel", "--batch", "--signal=USR1", job], check=True)  # as --signal does
    assert (ended(job)["Restarts"], ended(job)["ExitCode"]) == ("1", "0:0")
    first, second = Path(f"dswitch-driver-{job}.log").read_text().split("words:")[1:]
    assert "--overwrite" in first and "requeueing" in first and "--overwrite" not in second
    run(*SOLVE, "-o", "calm")
    assert_same_bits("store", "calm")


@pytest.mark.parametrize(("status", "restarts"), [(0, 0), (1, 1), (2, 0)])
def test_only_a_fault_that_may_pass_is_requeued_and_not_for_ever(status, restarts, slurm, mocks, monkeypatch):
    monkeypatch.setenv("DSWITCH_MOST_RESTARTS", "1")
    executable(mocks / "dswitch", f"#!/bin/sh\nexit {status}\n")
    found = ended(submit("solve", "paper", "-o", "store"))
    assert (found["Restarts"], found["ExitCode"]) == (str(restarts), f"{status}:0")


def test_a_command_with_no_store_is_refused(slurm):
    assert ended(job := submit("solve", "paper"))["ExitCode"] == "2:0"
    assert "give the command a store" in Path(f"dswitch-driver-{job}.log").read_text()
