"""Changing a problem's keys by their dotted names, as `--set`, `load` and `Problem.replace` do."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from dswitch.errors import InputError
from dswitch.inputs import keys

if TYPE_CHECKING:
    from dswitch.problem.model import Problem


def key_parts(key: str) -> list[str]:
    return [part.strip().strip("\"'") for part in key.split(".")]


def override(content: dict[str, Any], key: str, value: object) -> None:
    """Set a dotted key in a problem's keys, adding the tables on the way to it."""
    if not isinstance(key, str):
        raise InputError(f'{key!r}: expected a dotted key, such as "state.x.initial".')
    *parents, last = key_parts(key)
    if parents[:2] == ["regime", "run"] and content.get("stock") and not content.get("regime"):
        content["regime"] = {"run": {}}  # which a problem with a stock has unasked
    # A misspelt name would add an entry that nothing reads, and leave the answer unchanged.
    if parents in (["parameters"], ["define"]):
        keys.table({last: value}, parents[0], keys.table(content.get(parents[0]), parents[0]), "name")
    elif len(parents) > 1 and parents[0] in ("state", "regime", "curve", "stock", "jump"):
        keys.table({parents[1]: value}, parents[0], keys.table(content.get(parents[0]), parents[0]), "name")
    for depth, parent in enumerate(parents, 1):
        if isinstance(content.get(parent), pd.Series):  # a curve that has no options yet
            content[parent] = {"values": content[parent]}
        content = content.setdefault(parent, {})
        if not isinstance(content, dict):
            raise InputError(f"{key}: {'.'.join(parents[:depth])} is a value, so it has no keys to set.")
    content[last] = copied(value)


def copied(value: Any) -> Any:
    """A copy that shares no table with the original."""
    if isinstance(value, Mapping) and not isinstance(value, xr.Dataset):
        return {key: copied(entry) for key, entry in value.items()}
    return value.copy() if isinstance(value, list | pd.Series) else value


def anchor_curves(content: dict[str, Any], folder: Path) -> None:
    """Make the paths of curves' files relative to a folder."""
    for entry in keys.table(content.get("curve"), "curve").values():
        if isinstance(entry, dict) and isinstance(entry.get("file"), str | os.PathLike):
            entry["file"] = str(folder / Path(entry["file"]).expanduser())


def affects_curves(problem: Problem, key: str) -> bool:
    """Whether a change to this key means reading the curves again. They are cut to the problem's span."""
    section = key_parts(key)[0]
    if section == "parameters":
        names = re.findall(r"\w+", str(problem.given["horizon"]))
        return bool(problem.curves) and any(name in problem.given.get("parameters", ()) for name in names)
    return section == "curve" or (section in ("horizon", "start") and bool(problem.curves))
