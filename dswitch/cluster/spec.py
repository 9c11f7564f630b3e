"""The cluster file: which kind of cluster to start, and how large."""

import importlib.util
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from dswitch.errors import InputError, suggestion
from dswitch.inputs.text import read_toml


class Kind(NamedTuple):
    """A kind of cluster."""

    module: str  # in backends/
    libraries: tuple[str, ...] = ()  # that must be installed


# A kind's optional extra has the kind's name.
KINDS = {
    "local": Kind("local"),
    "slurm": Kind("batch", ("dask-jobqueue", "cryptography")),
    "pbs": Kind("batch", ("dask-jobqueue", "cryptography")),
    "mpi": Kind("mpi", ("dask-mpi", "mpi4py", "cryptography")),
    "kubernetes": Kind("kubernetes", ("cryptography",)),
    "gateway": Kind("gateway", ("dask-gateway",)),
}
KEYS = ("kind", "workers", "threads", "wait", "dashboard", "options")
_LAST_PORT = 65535
_LEAST_MEMORY = 2**20  # bytes; a smaller size has most likely lost its unit
TYPE_NAMES = {
    bool: "true or false",
    str: "a string",
    int: "a whole number",
    list: "a list of strings",
    dict: "a table",
}


@dataclass(frozen=True)
class ClusterSpec:
    """What a cluster file says.

    Attributes:
        kind: A key of `KINDS`.
        workers: How many processes to start with.
        wait: The seconds allowed for workers to start.
        options: The back end's own settings.
        path: The file.
        most_workers: How many an adaptive cluster may grow to. None for a cluster of fixed size.
        threads: Of each worker. None leaves the choice to the back end.
        dashboard: The port on loopback for Dask's dashboard, 0 for any free one, or None for no dashboard.
    """

    kind: str
    workers: int
    wait: float = 600.0
    options: Mapping[str, Any] = field(default_factory=dict)
    path: Path = Path()
    most_workers: int | None = None
    threads: int | None = None
    dashboard: int | None = None

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}: {message}")

    def check_options(self, types: Mapping[str, type]) -> None:
        """Refuse unknown options, and values of the wrong type. Values may be secret: none is shown."""
        faults = []
        for key, value in self.options.items():
            if key not in types:
                faults.append(f"options.{key} is not an option of '{self.kind}'. {suggestion(key, types)}")
            elif not _has_type(value, types[key]):
                faults.append(f"options.{key} must be {TYPE_NAMES[types[key]]}.")
        _refuse(self.path, faults)

    def memory(self) -> int | None:
        """`options.memory` in bytes."""
        from dask.utils import parse_bytes

        if "memory" not in self.options:
            return None
        try:
            size = parse_bytes(self.options["memory"])
        except ValueError:
            size = 0
        if size < _LEAST_MEMORY:
            raise self.error('options.memory must be a size with its unit, such as "4GB".')
        return size


def read_spec(path: Path) -> ClusterSpec:
    """Read a cluster file. Its [options] are left for the back end to check."""
    table = read_toml(path)
    kind, workers = table.get("kind"), table.get("workers")
    wait, options = table.get("wait", ClusterSpec.wait), table.get("options", {})
    threads, dashboard = table.get("threads"), table.get("dashboard", False)

    faults = [
        f"'{key}' is not a key of a cluster file. {suggestion(key, KEYS)} "
        "A back end's settings go under [options]."
        for key in table
        if key not in KEYS
    ]
    if kind is None:
        faults.append(f"kind is missing. Give one of: {', '.join(KINDS)}.")
    elif not isinstance(kind, str) or kind not in KINDS:
        faults.append(f"kind '{kind}' is unknown. {suggestion(kind, KINDS)}")
    if workers is None:
        faults.append("workers is missing. Give the number of worker processes.")
    elif not (_is_count(workers) or _is_range(workers)):
        faults.append(f"workers must be a whole number, at least 1, or [least, most], not {workers!r}.")
    elif kind == "mpi" and _is_range(workers):
        faults.append("workers must be one number for MPI, which cannot add ranks to a running job.")
    if threads is not None and not _is_count(threads):
        faults.append(f"threads must be a whole number, at least 1, not {threads!r}.")
    if not (isinstance(dashboard, bool) or (_is_count(dashboard) and dashboard <= _LAST_PORT)):
        faults.append(f"dashboard must be true, false or the number of a port, not {dashboard!r}.")
    if type(wait) not in (int, float) or not 0 < wait < math.inf:
        faults.append(f"wait must be a positive, finite number of seconds, not {wait!r}.")
    if not isinstance(options, dict):
        faults.append("options must be a table, under the heading [options].")
    _refuse(path, faults)
    least, most = table["workers"] if _is_range(workers) else (table["workers"], None)
    port = (0 if dashboard else None) if isinstance(dashboard, bool) else dashboard
    # A cluster is started only when there is work, so it needs a worker at once.
    return ClusterSpec(table["kind"], max(least, 1), float(wait), options, path, most, threads, port)


def require_back_end(spec: ClusterSpec) -> None:
    """Raise, with the command that installs them, if this kind of cluster lacks its libraries."""
    libraries = KINDS[spec.kind].libraries
    missing = [name for name in libraries if importlib.util.find_spec(name.replace("-", "_")) is None]
    if missing:
        raise spec.error(
            f"kind '{spec.kind}' needs {' and '.join(missing)}, which this Python lacks. "
            f'Run `pip install ".[{spec.kind}]"` in a clone of dswitch, or `pip install {" ".join(missing)}`.'
        )


def _is_count(value: object) -> bool:
    return type(value) is int and value >= 1


def _is_range(value: object) -> bool:
    if not (isinstance(value, list) and len(value) == 2):
        return False
    least, most = value
    return type(least) is int and _is_count(most) and 0 <= least <= most


def _has_type(value: object, expected: type) -> bool:
    if isinstance(value, list):
        return expected is list and all(isinstance(item, str) for item in value)
    return type(value) is expected


def _refuse(path: Path, faults: list[str]) -> None:
    if faults:
        raise InputError("\n".join(f"{path}: {fault}" for fault in faults))
