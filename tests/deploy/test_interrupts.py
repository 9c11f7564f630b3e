"""Ctrl-C as a terminal sends it: to the command and to all its workers at once."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from deploy.support import LONG, have_ended, until


def workers(run):
    return [child for child in psutil.Process(run.pid).children() if "spawn_main" in str(child.cmdline())]


MOMENTS = {
    "the client's imports": lambda run: "numpy" in Path(f"/proc/{run.pid}/maps").read_text(),
    "the workers' imports": lambda run: any("numpy" in str(w.memory_maps()) for w in workers(run)),
    "the work": lambda run: Path("store/.work/progress.json").exists(),
}


@pytest.mark.parametrize("moment", MOMENTS)
def test_no_traceback_and_no_process_is_left(moment):
    command = [sys.executable, "-m", "dswitch", "solve", "paper", "-o", "store", "--workers", "2", *LONG]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as run:
        try:
            until(lambda: MOMENTS[moment](run), moment)
            children = [child.pid for child in psutil.Process(run.pid).children()]
            os.killpg(run.pid, signal.SIGINT)
            errors = run.communicate(timeout=60)[1]
        finally:
            run.kill()
    assert run.returncode == 130 and "Traceback" not in errors, errors
    until(lambda: have_ended(children), "the workers to end")
    assert not Path("store/.claim").exists()
