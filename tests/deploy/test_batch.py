import shlex
import subprocess
import sys
import time
from pathlib import Path

import pytest
from deploy.support import executable, recipe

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


def test_some_workers_are_enough_and_losing_them_all_ends_the_run(slurm):
    # The node has four CPUs, so it runs one of these jobs at a time.
    edits = ("wait = 1800", "wait = 15"), ("cores = 1", 'job_extra_directives = ["--cpus-per-task=4"]')
    with (
        pytest.raises(RunError, match="no workers for 15 s"),
        pytest.warns(SolverWarning, match="Only 1 of 2 workers"),
        connect(cluster=recipe("slurm", *edits)) as client,
    ):
        subprocess.run(["scancel", "--name=dswitch", "--state=pending"], check=True)
        subprocess.run(["scancel", "--name=dswitch"], check=True)
        client.submit(time.sleep, 10).result(timeout=90)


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
