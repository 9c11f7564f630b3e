"""Each folder imports only those before it, so the code can be read in this order."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "dswitch"
ORDER = [
    *("version", "errors", "markup", "numerics", "inputs", "quantization", "examples", "problem", "process"),
    *("control", "methods", "store", "runtime", "cluster", "paths", "markovian", "marginal", "schemes"),
    *("solver", "sweeps", "policy", "cli", "notebook"),
]
# The two methods know nothing of each other, and an induction nothing of tasks or checkpoints.
APART = {"marginal": {"dswitch.markovian"}}
NO_RUNTIME = ("dask", "distributed", "dswitch.runtime", "dswitch.store")


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_go_one_way():
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if own.startswith("__"):
            continue
        for name in imported(path):
            package, other, *_ = [*name.split("."), ""]
            is_later = package == "dswitch" and other in ORDER and ORDER.index(other) > ORDER.index(own)
            if is_later or f"{package}.{other}" in APART.get(own, ()):
                wrong.append(f"{path.relative_to(PACKAGE)} imports {name}")
    assert wrong == []


@pytest.mark.parametrize("module", ["markovian/induction", "marginal/induction", "marginal/paper_induction"])
def test_an_induction_has_no_tasks_and_no_checkpoints(module):
    assert [name for name in imported(PACKAGE / f"{module}.py") if name.startswith(NO_RUNTIME)] == []
