"""Workers that freeze, die together, or lack dswitch."""

import os
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
from deploy.support import have_ended, until
from helpers import assert_same_bits, plant

import dswitch
from dswitch.cluster.launch import connect


def test_a_frozen_worker_is_given_up_and_replaced(gate, log):
    with connect(workers=2) as client:
        with gate.held_solve(client, "store") as solving:
            victim = min(gate.waiting())
            os.kill(victim, signal.SIGSTOP)
            try:
                until(lambda: "Lost worker" in log.text, "the worker to be given up")
                until(lambda: have_ended([victim]) and "Joined by" in log.text, "another in its place")
            finally:
                with suppress(ProcessLookupError):
                    os.kill(victim, signal.SIGKILL)
        assert_same_bits(solving.result(), gate.undisturbed())


@pytest.fixture
def dask_command(tmp_path):
    """Starts `dask scheduler` or `dask worker` on loopback, with or without dswitch."""
    with ExitStack() as cleanup:

        def start(role, has_dswitch=True):
            hide = "" if has_dswitch else "sys.modules['dswitch'] = None; "
            script = f"import sys; {hide}from distributed.cli.dask_{role} import main; main()"
            words = ["--scheduler-file", "scheduler.json", "--host", "127.0.0.1", "--no-dashboard"]
            words += ["--dashboard-address", "127.0.0.1:0"]
            words += ["--port", "0"] if role == "scheduler" else ["--no-nanny", "--nthreads", "1"]
            process = subprocess.Popen([sys.executable, "-c", script, *words], stderr=subprocess.DEVNULL)
            cleanup.enter_context(process)
            cleanup.callback(process.kill)
            until(Path("scheduler.json").exists, "the scheduler")

        yield start


def test_a_scheduler_without_dswitch_is_named(dask_command, cli):
    dask_command("scheduler", has_dswitch=False)
    status, _, errors = cli("solve", "swing", "--scheduler", "scheduler.json")
    assert status == 2 and "Install the same version" in errors
    assert "The scheduler tcp://127.0.0.1" in errors and f"on {os.uname().nodename}: dswitch is not" in errors


def test_a_worker_without_dswitch_that_joins_late_is_named(dask_command, log):
    dask_command("scheduler")
    with ThreadPoolExecutor(1) as pool, connect(scheduler="scheduler.json") as client:
        solving = pool.submit(dswitch.solve, plant(), client=client)
        until(lambda: client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)), "a task")
        dask_command("worker", has_dswitch=False)
        until(lambda: re.search(r"orker tcp://127.*dswitch .*installed", log.text), "the worker's name")
        dask_command("worker")
        result = solving.result()
    assert_same_bits(result, dswitch.solve(plant()))


def killing(method, marker, times):
    """A problem whose tasks kill their worker half way through the run, so many times."""
    client = os.getpid()

    def profit(x, t, deadly):
        if deadly and os.getpid() != client and 0.3 < t < 0.45 and len(os.listdir(marker)) < times:
            (marker / str(os.getpid())).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return x

    return plant(parameters={"deadly": 1}, regime={"off": {}, "on": {"profit": profit}}, method=method)


@pytest.fixture
def unforgiving():
    """A cluster whose scheduler fails a task at its worker's first death, and not only at the fourth."""
    with connect(workers=2) as client:
        client.run_on_scheduler(lambda dask_scheduler: setattr(dask_scheduler, "allowed_failures", 0))
        yield client


def test_a_stretch_that_dask_gives_up_is_repeated(unforgiving, tmp_path_factory, log):
    problem = killing({"points": 24, "checkpoint": 2}, tmp_path_factory.mktemp("deaths"), times=2)
    result = dswitch.solve(problem, store="store", client=unforgiving)
    assert "so that is repeated" in log.text
    assert_same_bits(result, dswitch.solve(problem.replace({"parameters.deadly": 0}), client=unforgiving))


def test_the_cases_of_a_lost_task_are_solved_again(unforgiving, tmp_path_factory):
    problem = killing({"points": 24}, deaths := tmp_path_factory.mktemp("deaths"), times=1)
    over = {"discount": [0.0, 0.1, 0.2, 0.3]}
    table = dswitch.sweep(problem, over, client=unforgiving)
    assert os.listdir(deaths)
    assert_same_bits(
        table, dswitch.sweep(problem.replace({"parameters.deadly": 0}), over, client=unforgiving)
    )


def test_a_case_that_kills_every_worker_fails_alone(unforgiving, tmp_path_factory):
    problem = killing({"points": 24}, tmp_path_factory.mktemp("deaths"), times=100)
    with pytest.warns(dswitch.SolverWarning, match="1 of 2 cases failed.*deadly = 1: Several workers"):
        table = dswitch.sweep(problem, {"parameters.deadly": [0, 1]}, client=unforgiving)
    assert table.initial_value.notnull().all("regime").values.tolist() == [True, False]
