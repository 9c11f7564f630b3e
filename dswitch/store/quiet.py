"""Silencing Zarr's remarks on what its specification lacks, such as consolidated metadata."""

import contextlib
import threading
import warnings
from collections.abc import Iterator

from zarr.errors import UnstableSpecificationWarning, ZarrUserWarning

# Python's filters belong to the whole process. Threads that overlapped would restore each other's.
_LOCK = threading.RLock()


@contextlib.contextmanager
def quiet_zarr() -> Iterator[None]:
    with _LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore", ZarrUserWarning)
        warnings.simplefilter("ignore", UnstableSpecificationWarning)
        yield
