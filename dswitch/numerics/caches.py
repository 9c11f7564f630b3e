"""Folders for what is slow to make again, even where the usual places are read-only or shared."""

import contextlib
import hashlib
import os
import platform
import stat
import tempfile
from functools import cache
from pathlib import Path


def cache_folder() -> Path | None:
    """A folder that can be written: `DSWITCH_CACHE`, the user's cache, or a private temporary one."""
    user_caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for folder in (os.environ.get("DSWITCH_CACHE"), os.path.join(user_caches, "dswitch")):
        if folder and can_write(folder):
            return Path(folder)
    return _private_temporary_folder()


@cache
def kernel_folder() -> str | None:
    """Where this processor's compiled kernels go: in `NUMBA_CACHE_DIR`, the install, or `cache_folder`.

    numba numbers its files without a lock. Nodes that compiled into one folder at the same time could
    each load the other's machine code, so every kind of processor has a folder of its own.
    """
    in_install = Path(__file__).parents[1] / "__pycache__"
    for parent in (os.environ.get("NUMBA_CACHE_DIR"), in_install):
        if parent and can_write(folder := os.path.join(parent, _processor())):
            return folder
    if (parent := cache_folder()) and can_write(folder := os.path.join(parent, "numba", _processor())):
        return folder
    return None


def _processor() -> str:
    """A name for what numba compiles for, such as "x86_64-znver3-5f0c2a9e"."""
    from llvmlite import binding
    from numba.core import codegen, config

    settings = vars(config)  # which has the NUMBA_* variables of the environment
    name, features = settings["CPU_NAME"] or binding.get_host_cpu_name(), settings["CPU_FEATURES"]
    if features is None:
        features = codegen.get_host_cpu_features()
    return f"{platform.machine()}-{name}-{hashlib.sha256(features.encode()).hexdigest()[:8]}"


def can_write(folder: str) -> bool:
    """Whether files can be made in a folder. It is created if need be."""
    if folder.startswith("~"):  # the user has no home to put in its place
        return False
    try:
        os.makedirs(folder, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _private_temporary_folder() -> Path | None:
    """numba runs the code that it finds in its cache, so no other user may own this or write to it."""
    with contextlib.suppress(OSError, AttributeError):  # Windows has no user ids
        folder = Path(tempfile.gettempdir(), f"dswitch-cache-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        is_private = status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        if stat.S_ISDIR(status.st_mode) and is_private and can_write(str(folder)):
            return folder
    return None
