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
KEYS = ("kind", "workers", "wait", "options")
_LEAST_MEMORY = 2**20  # bytes; a smaller size has most likely lost its unit
TYPE_NAMES = {
    str: "a string",
    int: "a whole number",
    list: "a list of strings",
    dict: "a table",
}


@dataclass(frozen=True)
class ClusterSpec:
    """What a cluster file says. `wait` is the seconds allowed for workers to start, and `path` the file."""

    kind: str
    workers: int
    wait: float = 600.0
    options: Mapping[str, Any] = field(default_factory=dict)
    path: Path = Path()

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
    elif type(workers) is not int or workers < 1:
        faults.append(f"workers must be a whole number, at least 1, not {workers!r}.")
    if type(wait) not in (int, float) or not 0 < wait < math.inf:
        faults.append(f"wait must be a positive, finite number of seconds, not {wait!r}.")
    if not isinstance(options, dict):
        faults.append("options must be a table, under the heading [options].")
    _refuse(path, faults)
    return ClusterSpec(table["kind"], table["workers"], float(wait), options, path)


def require_back_end(spec: ClusterSpec) -> None:
    """Raise, with the command that installs them, if this kind of cluster lacks its libraries."""
    libraries = KINDS[spec.kind].libraries
    missing = [name for name in libraries if importlib.util.find_spec(name.replace("-", "_")) is None]
    if missing:
        raise spec.error(
            f"kind '{spec.kind}' needs {' and '.join(missing)}, which this Python lacks. "
            f'Run `pip install ".[{spec.kind}]"` in a clone of dswitch, or `pip install {" ".join(missing)}`.'
        )


def _has_type(value: object, expected: type) -> bool:
    if isinstance(value, list):
        return expected is list and all(isinstance(item, str) for item in value)
    return type(value) is expected


def _refuse(path: Path, faults: list[str]) -> None:
    if faults:
        raise InputError("\n".join(f"{path}: {fault}" for fault in faults))
