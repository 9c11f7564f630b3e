"""The memory that this process may use, under the limits of a container or a batch job."""

import contextlib
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

_LIMIT_FILES = {"cgroup2": ("memory.max", "memory.high"), "cgroup": ("memory.limit_in_bytes",)}


@cache
def machine_memory() -> float:
    """In bytes: the least of the physical memory, `ulimit -m`, and the limits of this process's cgroups."""
    return float(min([psutil.virtual_memory().total, *_resident_limits(), *cgroup_limits()]))


def cgroup_limits(process: Path = Path("/proc/self")) -> Iterator[int]:
    """The limit of each cgroup that holds a process.

    A queue puts the limit on the job's group, and runs the process in a group some levels below it.
    """
    for kind, top, group in _memory_groups(process):
        for level in (group, *group.parents):
            for name in _LIMIT_FILES[kind]:
                with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                    yield int((top / level / name).read_text())


def _memory_groups(process: Path) -> Iterator[tuple[str, Path, PurePosixPath]]:
    """For each hierarchy that limits memory: its kind, where it is mounted, and the process's group in it."""
    try:
        memberships = (process / "cgroup").read_text().splitlines()
        mounts = (process / "mountinfo").read_text().splitlines()
    except OSError:  # not Linux
        return
    groups = {}
    for line in memberships:
        _, controllers, group = line.split(":", 2)
        if not controllers:
            groups["cgroup2"] = PurePosixPath(group)
        elif "memory" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(group)
    for line in mounts:
        mount, _, file_system = line.partition(" - ")
        (root, top), (kind, *_, options) = mount.split()[3:5], file_system.split()
        if kind in groups and (kind == "cgroup2" or "memory" in options.split(",")):
            # A container is often shown only its own part of the hierarchy.
            is_shown = groups[kind].is_relative_to(root)
            yield kind, Path(top), groups[kind].relative_to(root) if is_shown else PurePosixPath()


def _resident_limits() -> list[int]:
    """`ulimit -m`. Linux does not enforce it, but queues set it to the memory that they do enforce."""
    if sys.platform == "win32":
        return []
    import resource

    return [limit for limit in resource.getrlimit(resource.RLIMIT_RSS) if limit > 0]
