"""A job's own limits on memory, read from files laid out as Linux lays them out."""

import subprocess
import sys

import pytest

from dswitch.runtime.memory import cgroup_limits


@pytest.mark.parametrize(
    ("membership", "root", "mount", "name", "unlimited"),
    [
        ("0::/slurm/job_7/step_0/task_1", "/", "cgroup2 cgroup2 rw", "memory.max", "max"),
        ("0::/pod/slurm/job_7/step_0/task_1", "/pod", "cgroup2 cgroup2 rw", "memory.max", "max"),
        (
            "4:memory:/slurm/job_7/step_0/task_1",
            "/",
            "cgroup cgroup rw,memory",
            "memory.limit_in_bytes",
            2**62,
        ),
    ],
    ids=["v2", "container", "v1"],
)
def test_the_limit_of_a_group_above_the_process(membership, root, mount, name, unlimited, tmp_path):
    top = tmp_path / "groups"
    limits = {"slurm": 9000, "slurm/job_7": 4000, "slurm/job_7/step_0/task_1": unlimited, "slurm/job_8": 10}
    for group, limit in limits.items():
        (top / group).mkdir(parents=True)
        (top / group / name).write_text(f"{limit}\n")
    (tmp_path / "cgroup").write_text(f"3:cpu,cpuacct:/slurm/job_8\n{membership}\n")
    (tmp_path / "mountinfo").write_text(
        f"22 1 8:1 / / rw - ext4 /dev/sda1 rw\n30 22 0:26 {root} {top} rw shared:4 - {mount}\n"
    )
    assert min(cgroup_limits(tmp_path)) == 4000


@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -m")
def test_ulimit():
    code = "from dswitch.runtime.memory import machine_memory; print(machine_memory())"
    shown = subprocess.check_output(["bash", "-c", 'ulimit -m 100000 && "$0" -c "$1"', sys.executable, code])
    assert float(shown) == 100_000 * 1024
