import os
import shlex
import subprocess
import sys
import time
from pathlib import Path

import pytest
from deploy.support import executable, recipe, until
from helpers import assert_same_bits

from dswitch.cluster.launch import connect
from dswitch.errors import InputError, RunError, SolverWarning


def test_a_refused_job_is_reported_in_the_queues_words(slurm):
    file = recipe("slurm", ('# queue = "compute"', 'queue = "absent"'))
    with pytest.raises(RunError, match=r"(?s)refused the job.*invalid partition"), connect(cluster=file):
        pass
    assert not list(Path().glob(".dswitch-keys-*"))


def test_jobs_that_stay_in_the_queue_are_cancelled(slurm):
    file = recipe("slurm", ("wait = 1800", "wait = 2"), ("cores = 1", 'job_extra_directives = ["--hold"]'))
    with pytest.raises(RunError, match=r"No worker started within 2 s.*dswitch-logs"), connect(cluster=file):
        pass
    assert not subprocess.check_output(["squeue", "--noheader", "--states=pending"])


def test_some_workers_are_enough_and_losing_them_all_ends_the_run(slurm, mocks, log):
    # The node has four CPUs, so it runs one of these jobs at a time.
    edits = ("wait = 1800", "wait = 30"), ("cores = 1", 'job_extra_directives = ["--cpus-per-task=4"]')
    with (
        pytest.raises(RunError, match="no workers for 30 s"),
        pytest.warns(SolverWarning, match="Only 1 of 2 workers"),
        connect(cluster=recipe("slurm", *edits)) as client,
    ):
        executable(mocks / "sbatch", "#!/bin/sh\necho over your limit >&2\nexit 1\n")  # so none is replaced
        subprocess.run(["scancel", "--name=dswitch", "--state=pending"], check=True)
        subprocess.run(["scancel", "--name=dswitch"], check=True)
        client.submit(time.sleep, 10).result(timeout=180)
    assert "refused a job, which is tried again later. over your limit" in log.text


def test_a_run_outlasts_its_jobs(slurm, gate, log):
    """Slurm's shortest walltime is a minute. The run is held until the job that began it has reached it."""
    file = recipe("slurm", ("workers = 2", "workers = 1"), ("01:00:00", "00:01:00"))
    with connect(cluster=file) as client:
        (first,) = client.run(os.getenv, "SLURM_JOB_ID").values()
        with gate.held_solve(client, "store") as solving:
            until(lambda: len(gate.waiting()) > 1, "the next job's worker", 240)
        assert_same_bits(solving.result(), gate.undisturbed())
    assert "JobState=TIMEOUT" in subprocess.check_output(["scontrol", "show", "job", first], text=True)
    assert f"Job {first} has ended" in log.text and "Lost worker" in log.text


@pytest.mark.parametrize(("kind", "cancel"), [("slurm", "scancel"), ("pbs", "qdel")])
def test_jobs_that_are_taken_away_are_replaced_with_their_threads(kind, cancel, gate, request):
    request.getfixturevalue(kind)
    cores = {"slurm": "cores = 1", "pbs": "cores = 2"}[kind]
    with connect(cluster=recipe(kind, ("threads = 1", "threads = 2"), (cores, "cores = 2"))) as client:
        assert list(client.nthreads().values()) == [2, 2]
        first = set(client.nthreads())
        jobs = client.run(lambda: os.getenv("SLURM_JOB_ID") or str(os.getsid(0))).values()
        with gate.held_solve(client, "store") as solving:
            for job in jobs:
                subprocess.run([cancel, job], check=True)
            until(lambda: len(set(client.nthreads()) - first) == 2, "two new workers", 120)
        assert_same_bits(solving.result(), gate.undisturbed())


def test_jobs_that_cannot_start_a_worker_are_not_submitted_for_ever(pbs):
    file = recipe("pbs", ("""['cd "$PBS_O_WORKDIR"']""", '["exit 1"]'))
    with pytest.raises(RunError, match=r"3 jobs in a row ended.*dswitch-logs"), connect(cluster=file):
        pass
    assert len(list(pbs.glob("job-*.sh"))) == 3


def test_pbs_job_script(pbs):
    edits = ("# queue", "queue"), ("# account", "account"), ("# job_extra", "job_extra")
    Path("with space").mkdir()
    edits += (("cores = 2", 'cores = 2\nshared_temp_directory = "with space"'),)
    with connect(cluster=recipe("pbs", *edits)) as client:
        assert list(client.nthreads().values()) == [1, 1]
    (script,) = pbs.glob("job-*.sh")
    lines = [line for line in script.read_text().splitlines() if line]
    assert lines[1:-1] == [
        "#PBS -N dswitch",
        "#PBS -q workq",
        "#PBS -A my-project",
        "#PBS -l select=1:ncpus=2:mem=3815MB",
        "#PBS -l walltime=01:00:00",
        "#PBS -e dswitch-logs/",
        "#PBS -o dswitch-logs/",
        "#PBS -V",
        'cd "$PBS_O_WORKDIR"',
    ]
    assert "PRIVATE KEY" not in lines[-1]


def test_a_job_is_cancelled_if_its_submission_is_interrupted(mocks):
    executable(mocks / "qsub", "#!/bin/sh\nkill -INT $PPID\nsleep 1\necho 41.server\n")
    executable(mocks / "qdel", '#!/bin/sh\necho "$1" >> cancelled\n')
    with pytest.raises(KeyboardInterrupt), connect(cluster=recipe("pbs", ("workers = 2", "workers = 6"))):
        pass
    assert Path("cancelled").read_text() == "41\n"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("walltime", "waltime", "Did you mean 'walltime'"),
        ('memory = "2GB"', "", "options.memory is missing"),
        ("cores = 1", "cores = 0", "at least 1"),
        ("threads = 1", "threads = 2", "no multiple of threads"),
        ("cores = 1", "security = false", "options.security is not an option"),
        ("cores = 1", 'scheduler_options.protocol = "tcp"', "scheduler_options.protocol is unknown"),
        ("cores = 1", 'shared_temp_directory = "absent"', "cannot keep the cluster's keys"),
        ('"lo"', '"lo0"', "Did you mean 'lo'"),
    ],
)
def test_bad_options(old, new, message):
    with pytest.raises(InputError, match=message), connect(cluster=recipe("slurm", (old, new))):
        pass


@pytest.mark.parametrize("kind", ["slurm", "pbs"])
def test_folders_with_spaces_and_shell_characters(kind, request):
    request.getfixturevalue(kind)
    (folder := Path("it's (50%j) #1 & $x;").absolute()).mkdir()
    executable(folder / "python", f'#!/bin/sh\nexec "{sys.executable}" "$@"\n')
    options = f'"{folder}/logs"\nlocal_directory = "{folder}"\npython = "{folder}/python"'
    with connect(cluster=recipe(kind, ('"dswitch-logs"', options))) as client:
        used = client.run(lambda dask_worker: dask_worker.local_directory).values()
        assert len(used) == 2 and all(Path(path).is_relative_to(folder) for path in used)
    if kind == "slurm":
        assert len(list(folder.glob("logs/dswitch-*.err"))) == 2
    else:
        (script,) = Path("mocks").glob("job-*.sh")
        assert ["#PBS", "-e", f"{folder}/logs/"] in map(shlex.split, script.read_text().splitlines())
