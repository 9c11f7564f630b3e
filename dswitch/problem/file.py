"""Problem files and bundled examples."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path

from dswitch import examples
from dswitch.errors import InputError, SolverWarning, suggestion
from dswitch.inputs import keys
from dswitch.inputs.text import read_toml
from dswitch.problem.model import Problem
from dswitch.problem.overrides import anchor_curves, override
from dswitch.problem.slips import doubts_about_unused


def load(source: str | os.PathLike[str], overrides: Mapping[str, object] | None = None) -> Problem:
    """Read a problem from a TOML file, or take a bundled example by name.

    Args:
        source: The file's path, or a name that `dswitch examples` lists, such as "storage".
        overrides: New values for dotted keys of the file, as in `{"state.x.initial": 2.5}`.

    Raises:
        InputError: If the file cannot be read or has a bad key, with the place, the cause and the fix.
    """
    path = _find(source)
    content = read_toml(path)
    _anchor_method(content.get("method"), path.parent)
    for key, value in (overrides or {}).items():
        override(content, key, value)
    anchor_curves(content, path.parent)
    problem = Problem.from_keys(content)
    problem.folder = path.parent.absolute()
    for doubt in doubts_about_unused(problem.names.unused(), content):
        warnings.warn(doubt, SolverWarning, stacklevel=2)
    return problem


def _anchor_method(method: object, folder: Path) -> None:
    """The method's files are relative to the problem's file, but one in an override is not."""
    if not isinstance(method, dict):
        return
    places = [(method, "quantizer"), (method, "tree"), (method.get("paths"), "file")]
    if isinstance(method.get("paths"), str) and not keys.is_numeral(method["paths"]):
        places.append((method, "paths"))
    for table, key in places:
        if isinstance(table, dict) and isinstance(table.get(key), str) and "://" not in table[key]:
            table[key] = str(folder / Path(table[key]).expanduser())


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
