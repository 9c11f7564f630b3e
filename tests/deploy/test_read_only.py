"""An install that cannot be written, and a user with no home, as in many containers."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import dswitch

# The mounts exist only in the command's own namespace.
MOUNT_READ_ONLY = 'mount --bind -o ro "$PACKAGE" "$PACKAGE" && mount -t tmpfs -o ro none "$HOME" && exec "$@"'


@pytest.fixture
def run(tmp_path):
    for name in ("home", "tmp"):
        (tmp_path / name).mkdir()
    environment = {
        "PATH": os.environ["PATH"],
        "PACKAGE": str(package := Path(dswitch.__file__).parent),
        "PYTHONPATH": str(package.parent),
        "HOME": str(tmp_path / "home"),
        "TMPDIR": str(tmp_path / "tmp"),
    }

    def run(*words):
        command = ["unshare", "--mount", "sh", "-c", MOUNT_READ_ONLY, "sh", sys.executable, *words]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.returncode == 0 and "warning" not in done.stderr.lower(), done.stderr
        return done

    return run


def test_a_solve_and_a_plot(run, tmp_path):
    assert "38.6" in run("-m", "dswitch", "solve", "swing", "-o", "a.zarr").stdout
    assert "matplotlib" not in run("-m", "dswitch", "plot", "a.zarr", "-o", "a.png").stderr.lower()
    run("-c", "from dswitch.quantization.gaussian import optimal; optimal(3, 2)")
    (cache,) = (tmp_path / "tmp").glob("dswitch-cache-*")
    assert {path.name for path in cache.iterdir()} == {"numba", "matplotlib", "normal-1-3-2.npy"}


def test_a_temporary_folder_that_others_can_write_is_no_cache(run, tmp_path):
    (shared := tmp_path / f"tmp/dswitch-cache-{os.getuid()}").mkdir()
    shared.chmod(0o777)
    script = "from dswitch.quantization.gaussian import optimal; print(len(optimal(3, 2).nodes))"
    assert run("-c", script).stdout == "3\n"
    assert not list(shared.iterdir())
