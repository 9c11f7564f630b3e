"""Folders for what is slow to make again, on machines where the usual places are read-only."""

import contextlib
import os
import stat
import tempfile
from pathlib import Path


def cache_folder() -> Path | None:
    """A folder that can be written: `DSWITCH_CACHE`, the user's cache, or a private temporary one."""
    user_caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for folder in (os.environ.get("DSWITCH_CACHE"), os.path.join(user_caches, "dswitch")):
        if folder and can_write(folder):
            return Path(folder)
    return _private_temporary_folder()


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
