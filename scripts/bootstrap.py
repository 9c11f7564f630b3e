"""Set up dswitch in .venv, then run the demo or the tests. Needs only Python 3.11 or later.

python scripts/bootstrap.py demo
python scripts/bootstrap.py test [pytest arguments]
"""

from __future__ import annotations

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
BIN = VENV / ("Scripts" if os.name == "nt" else "bin")
PYTHON = BIN / ("python.exe" if os.name == "nt" else "python")
STORE = "paper.zarr"


def run(*command: str | Path) -> int:
    return subprocess.call([str(word) for word in command], cwd=ROOT)


def has_pip() -> bool:
    """False also for an environment that is half made, or whose Python has been removed."""
    try:
        return subprocess.run([str(PYTHON), "-m", "pip", "--version"], capture_output=True).returncode == 0
    except OSError:
        return False


def make_environment() -> None:
    print(f"Making {VENV}", file=sys.stderr)
    if run(sys.executable, "-m", "venv", VENV) == 0:
        return
    # Debian and Ubuntu ship Python without ensurepip, but a pip outside can install one inside.
    if run(sys.executable, "-m", "pip", "--python", PYTHON, "install", "--quiet", "pip"):
        sys.exit(
            f"Could not make {VENV}. Delete it if it exists, and use a Python that has venv and pip "
            "(on Debian or Ubuntu, the package python3-venv)."
        )


def install(target: str) -> None:
    """Install "." or ".[test]", unless that was done for this pyproject.toml in this folder."""
    record = VENV / "dswitch-installed"
    digest = hashlib.sha256(os.fsencode(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if PYTHON.exists() and record.exists() and record.read_text() in (digest + target, digest + ".[test]"):
        return
    record.unlink(missing_ok=True)
    if not has_pip():
        make_environment()
    print("Installing dswitch and its libraries. The first time takes a minute or two.", file=sys.stderr)
    if run(PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "-e", target):
        sys.exit("pip could not install dswitch: see its message above.")
    record.write_text(digest + target)


def demo() -> int:
    install(".")
    status = run(BIN / "dswitch", "solve", "paper", "--tolerance", "1e-5", "-o", STORE)
    if status == 0:
        folder = BIN.relative_to(ROOT)
        activate = folder / "activate" if os.name == "nt" else f"source {folder / 'activate'}"
        print(f"""
To use the command, from {ROOT}:

    {activate}
    dswitch info {STORE}
    dswitch --help

To open the result, in that environment's Python:

    import xarray
    result = xarray.open_zarr("{STORE}")
    print(result.initial_value.to_pandas())""")
    return status


def test(arguments: list[str]) -> int:
    install(".[test]")
    return run(PYTHON, "-m", "pytest", "-n", "2", "--ignore=tests/deploy", "-m", "not slow", *arguments)


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036 (this script is run by whichever Python the user has)
        sys.exit(f"dswitch needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    if arguments == ["demo"]:
        return demo()
    if arguments[:1] == ["test"]:
        return test(arguments[1:])
    asked = arguments in (["-h"], ["--help"])
    print(__doc__, end="", file=sys.stdout if asked else sys.stderr)
    return 0 if asked else 2


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
