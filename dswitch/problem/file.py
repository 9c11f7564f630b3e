"""Problem files, bundled examples, and overrides of their keys."""

import inspect
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dswitch import examples
from dswitch.errors import InputError, SolverWarning, suggestion
from dswitch.inputs import keys
from dswitch.inputs.text import read_toml
from dswitch.problem.model import Problem
from dswitch.problem.slips import doubts_about_unused

_KEYS = tuple(inspect.signature(Problem).parameters)


def load(source: str | os.PathLike[str], overrides: Mapping[str, object] | None = None) -> Problem:
    """Read a problem from a TOML file, or take a bundled example by name.

    `overrides` replaces dotted keys of the file, as in `{"state.x.initial": 2.5}`.
    """
    path = _find(source)
    content = read_toml(path)
    # The method's paths in the file are relative to it, but one in an override is not.
    method = content.get("method")
    for key in ("quantizer", "tree"):
        if isinstance(method, dict) and isinstance(method.get(key), str) and "://" not in method[key]:
            method[key] = str(path.parent / Path(method[key]).expanduser())
    for key, value in (overrides or {}).items():
        _override(content, key, value)
    keys.table(content, "", _KEYS)
    if "horizon" not in content:
        raise InputError(
            "horizon is missing. Give the length of the problem, above the file's first [table]."
        )
    for entry in keys.table(content.get("curve"), "curve").values():
        if isinstance(entry, dict) and isinstance(entry.get("file"), str):
            entry["file"] = str(path.parent / Path(entry["file"]).expanduser())
    problem = Problem(**{"state": {}, "regime": {}, **content})
    for doubt in doubts_about_unused(problem.names.unused(), content):
        warnings.warn(doubt, SolverWarning, stacklevel=2)
    return problem


def _find(source: str | os.PathLike[str]) -> Path:
    """The file of this name or, if there is none, the bundled example."""
    path = Path(source).expanduser()
    if not path.is_file() and str(source) in examples.names():
        return examples.path(str(source))
    if not path.exists():
        nearby = [str(file) for file in sorted(path.parent.glob("*.toml"))]
        known = suggestion(str(source), [*nearby, *examples.names()])
        raise InputError(f"{source}: no such problem file or bundled example. {known}")
    return path


def _override(content: dict[str, Any], key: str, value: object) -> None:
    """Set a dotted key in a file's content, adding the tables on the way to it."""
    *parents, last = (part.strip().strip("\"'") for part in key.split("."))
    # A misspelt name would add an entry that nothing reads, and leave the answer unchanged.
    if parents in (["parameters"], ["define"]):
        keys.table({last: value}, parents[0], keys.table(content.get(parents[0]), parents[0]), "name")
    elif len(parents) > 1 and parents[0] in ("state", "regime", "curve", "stock"):
        keys.table({parents[1]: value}, parents[0], keys.table(content.get(parents[0]), parents[0]), "name")
    for depth, parent in enumerate(parents, 1):
        content = content.setdefault(parent, {})
        if not isinstance(content, dict):
            raise InputError(f"{key}: {'.'.join(parents[:depth])} is a value, so it has no keys to set.")
    content[last] = value
