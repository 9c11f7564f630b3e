"""What a solve does with the store that it is given: report its result, resume, start afresh or refuse."""

import contextlib
import json
import tempfile
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from dswitch.errors import InputError, SolverWarning
from dswitch.problem.record import differences
from dswitch.store import publishing, reading, records
from dswitch.store.claim import CLAIM, Claim
from dswitch.store.durable import Store
from dswitch.store.failures import DamageError
from dswitch.store.location import PARTIAL, Location
from dswitch.store.records import RunRecord
from dswitch.store.schema import PROGRESS_FILE, SOFTWARE, SWEEP, WORK, Json, is_sweep


class Survey(NamedTuple):
    """What a store holds, as it bears on one request."""

    solved: bool = False  # the request's finished result
    resumable: RunRecord | None = None  # an unfinished run of the request
    has_result: bool = False  # a finished result, which stays until the new one is ready
    restart_cause: str = ""  # why an unfinished run of the request cannot be resumed


def survey(location: Location, attrs: Json, overwrite: bool) -> Survey:
    """Look, and change nothing. Raises if the run with the identity `attrs` may not use the store."""
    try:
        found = reading.attributes(location)
    except DamageError:
        if overwrite:
            return Survey()
        raise
    if found is None:
        _require_empty(location)
        return Survey()
    has_result = found["status"] == "complete"
    if overwrite:
        return Survey(has_result=has_result)

    run = records.read_run(location)
    if run and not _changes(run.attrs, attrs):
        found = run.attrs
    elif changed := _changes(found, attrs):
        raise InputError(
            f"{location} holds {'the result' if has_result else 'an unfinished run'} of "
            f"another problem or method: {changed}. Choose another path, or replace it with --overwrite "
            "(in Python, overwrite=True)."
        )
    elif has_result:
        return Survey(solved=True, has_result=True)
    else:
        run = None

    if _release(found) != _release(attrs):
        cause = f"was begun by dswitch {_release(found)}, and this is {_release(attrs)}"
        return Survey(has_result=has_result, restart_cause=cause)
    if run is None:
        return Survey(restart_cause="has lost the record of its progress")
    return Survey(resumable=run, has_result=has_result)


def begin(claim: Claim, attrs: Json, found: Survey, free_disk: float) -> Store:
    """Resume the store's run, or start a new one. Call it after every check that could refuse the run."""
    location = claim.location
    publishing.check_letter_case(location, list(json.loads(attrs["problem"])["state"]))
    _check_deletes(location)
    if found.resumable:
        saved = records.read_progress(location, found.resumable)
        if saved is None and location.exists(PROGRESS_FILE):
            _warn_of_restart(location, "has a damaged record of its progress")
        return Store(claim, found.resumable, saved)
    if found.restart_cause:
        _warn_of_restart(location, found.restart_cause)
    location.remove(WORK)
    if not found.has_result:
        publishing.clear_result(location, attrs)
    location.make_folder(WORK)
    run = RunRecord(attrs, free_disk)
    records.write_run(location, run)
    return Store(claim, run)


@contextlib.contextmanager
def temporary_location() -> Iterator[Location]:
    with tempfile.TemporaryDirectory(prefix="dswitch-", ignore_cleanup_errors=True) as folder:
        yield Location(folder)


def _require_empty(location: Location) -> None:
    others = [name for name in location.entries() if name != CLAIM and not publishing.is_litter(name)]
    if others or location.is_file():
        raise InputError(
            f"{location} exists and is not a dswitch store, so it is never replaced. Choose another path."
        )


def _changes(old: Json, new: Json) -> str:
    """How the problem and the method of two runs differ, in words."""
    if is_sweep(old) != is_sweep(new):
        return "it is a sweep" if is_sweep(old) else "it is no sweep"

    def request(run: Json) -> Json:
        method = json.loads(run["request"])
        return {**json.loads(run["problem"]), SWEEP: method.pop(SWEEP, None), "method": method}

    return differences(request(old), request(new))


def _release(attrs: Json) -> str:
    return str(json.loads(attrs["versions"])[SOFTWARE])


def _check_deletes(location: Location) -> None:
    """A bucket may allow writes and refuse deletes. Learn that before the work, and not at its end."""
    if not location.local:
        location.write(CLAIM + PARTIAL, "")
        location.remove_file(CLAIM + PARTIAL)


def _warn_of_restart(location: Location, cause: str) -> None:
    message = f"The unfinished run in {location} {cause}, so it starts afresh."
    warnings.warn(message, SolverWarning, stacklevel=2)
