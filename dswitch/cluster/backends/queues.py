"""Asking a batch queue which of some jobs are still waiting or running."""

import re
import subprocess
from collections.abc import Callable

JOB_NAME = "dswitch"
_ANSWER_SECONDS = 60

Listing = Callable[[list[str]], set[str] | None]
"""Of the given job ids, those that have not ended. None if the queue cannot say."""


def in_slurm(ids: list[str]) -> set[str] | None:
    done = _ask("squeue", "--noheader", "--format=%i %T", f"--jobs={','.join(ids)}")
    if done is None or (done.returncode and "Invalid job id" not in done.stderr):
        return None
    return {job for job, state in re.findall(r"^(\d+) (\w+)", done.stdout, re.M) if state != "COMPLETING"}


def in_pbs(ids: list[str]) -> set[str] | None:
    """qstat fails if any job has ended, and still lists the others. Torque lists ended ones too, as C."""
    done = _ask("qstat", *ids)
    if done is None or (done.returncode and not re.search(r"Unknown Job|has finished", done.stderr, re.I)):
        return None
    rows = re.findall(r"^(\d+)\S*\s.*\s([A-Z])\s+\S+\s*$", done.stdout, re.M)
    return {job for job, state in rows if state not in "CEF"}


LISTINGS: dict[str, Listing] = {"slurm": in_slurm, "pbs": in_pbs}


def _ask(*command: str) -> subprocess.CompletedProcess[str] | None:
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=_ANSWER_SECONDS)
    except (OSError, subprocess.TimeoutExpired):
        return None
