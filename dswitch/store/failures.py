"""The faults of disks, object stores and stored files, put into words."""

import contextlib
import errno
import sys
from collections.abc import Iterator, Sequence

from dswitch.errors import InputError, RunError, worker_of
from dswitch.store.location import Location
from dswitch.store.outages import WAIT_VARIABLE, OutageError, abandoned_on_interrupt

_FAULTS_SHOWN = 5
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class DamageError(InputError):
    """A finished store's files are not as its run left them."""


def damaged(place: Location | str, faults: Sequence[str]) -> DamageError:
    """The error for a finished store. A fault reads like "value/c/0/0 is missing"."""
    return DamageError(
        f"{place} is damaged: {list_faults(faults)}. Restore it from a copy, "
        "or solve again with --overwrite (in Python, overwrite=True)."
    )


def list_faults(faults: Sequence[str]) -> str:
    shown = "; ".join(faults[:_FAULTS_SHOWN])
    if len(faults) > _FAULTS_SHOWN:
        return f"{shown}; and {len(faults) - _FAULTS_SHOWN} more"
    return shown


@contextlib.contextmanager
def storage_errors(location: Location | None) -> Iterator[None]:
    """Turn an OSError into a message that names the store and the fix. None is a temporary store."""
    earlier = sys.exception()
    try:
        with abandoned_on_interrupt():
            yield
    except Exception as error:
        # Clean-up that an interrupt breaks into may fail in its turn, as shutil.rmtree does.
        cause = error.__context__
        while cause is not None and cause is not earlier:
            if isinstance(cause, KeyboardInterrupt):
                raise cause from None
            cause = cause.__context__
        if not isinstance(error, OSError):
            raise
        raise _explained(error, location) from error


def _explained(error: OSError, location: Location | None) -> InputError | RunError:
    place, reason, worker = location or "The temporary store", str(error).rstrip("."), worker_of(error)
    where = f" by the worker {worker}" if worker else ""
    if error.errno in _DISK_FULL:
        return RunError(f"{place}: the disk is full. Make room, and repeat the command to resume.")
    if isinstance(error, OutageError):
        waited = f" for {location.patience:g} s" if location else ""
        if location and not location.has_answered:
            fix = "Check the endpoint and the network, and repeat the command."
        else:
            fix = f"Once it is back, repeat the command to resume. {WAIT_VARIABLE} sets the seconds to wait."
        return RunError(f"{place} could not be reached{where}{waited}: {reason}. {fix}")
    if location is None or location.local:
        fix = "Check the path and its permissions"
    else:
        fix = "Check the bucket, the endpoint, the credentials and what they permit"
    if worker:
        fix += " on that machine. Then repeat the command to resume"
    return InputError(f"{place} cannot be used{where}: {reason}. {fix}.")
