"""One run at a time on a store. A run's claim is a file that it keeps touching while it lives."""

import contextlib
import os
import socket
import threading
import time
import uuid
import warnings

import psutil

from dswitch.errors import InputError, RunError, SolverWarning
from dswitch.store import outages
from dswitch.store.location import Location
from dswitch.store.schema import Json

CLAIM = ".claim"
HEARTBEAT = 3.0  # seconds
_MISSED_BEATS = 4  # after which a run on another host counts as dead
_LOOKS_PER_BEAT = 4
_WRITING_SECONDS = 0.2  # long enough for another run to fill the claim that it has just created
_START_SLACK = 2.0  # seconds by which two readings of one process's start may differ
_VISIBILITY_SECONDS = 30.0  # for which a worker tries to read the claim, before the run starts


class InUseError(InputError):
    """The store belongs to another run that is still alive."""


# The claims that this process has given up. An outage may have kept it from deleting their files.
_RELEASED: set[str] = set()


class Claim:
    """Taken on creation, from a dead run if need be, and held until `release` or the end of a `with`."""

    def __init__(self, location: Location) -> None:
        self.location, self.token = location, uuid.uuid4().hex
        self._record = {
            "token": self.token,
            "host": socket.gethostname(),
            "space": _process_space(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
            "beat": 0,
        }
        try:
            location.create(CLAIM, self._record)
        except FileExistsError:
            self._take_over()
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    def __enter__(self) -> "Claim":
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            self.release(hurry=failure is not None)
        except OSError as error:
            if failure is None:  # or else the run has met the same fault, and reports it
                message = f"{self.location}: {error}. The next run takes the claim over."
                warnings.warn(message, SolverWarning, stacklevel=2)

    def check(self) -> None:
        """Raise if the store is no longer this run's."""
        if not holds(self.location, self.token):
            raise RunError(
                f"{self.location}: another run has taken this store over, or it was deleted. This run stops."
            )

    def release(self, hurry: bool = False) -> None:
        """With `hurry`, an outage is not waited for: the claim of a run that has ended is taken over."""
        self._released.set()
        self._heart.join()
        location = self.location.waiting(0) if hurry else self.location
        try:
            if holds(location, self.token):
                location.remove_file(CLAIM)
        finally:
            _RELEASED.add(self.token)

    def _take_over(self) -> None:
        other = _read(self.location)
        if other is None:  # being written, or left empty by a full disk
            time.sleep(_WRITING_SECONDS)
            other = _read(self.location)
        if other is not None and other["token"] == self.token:  # a request that was sent twice
            return
        if other is not None and self._alive(other):
            raise InUseError(
                f"{self.location} is in use by another run (process {other['pid']} on {other['host']}). "
                "Wait for it to end, stop it, or choose another store."
            )
        self.location.remove_file(CLAIM)
        try:
            self.location.create(CLAIM, self._record)
        except FileExistsError:
            raise InUseError(f"{self.location} is in use by another run that started just now.") from None

    def _alive(self, other: Json) -> bool:
        if other["token"] in _RELEASED:
            return False
        if (other["host"], other["space"]) == (self._record["host"], self._record["space"]):
            try:
                process = psutil.Process(other["pid"])
                return (
                    abs(process.create_time() - other.get("started", 0)) < _START_SLACK
                    and process.status() != psutil.STATUS_ZOMBIE
                )
            except psutil.NoSuchProcess:
                return False
        # Another host's clock may be wrong, so watch for a beat rather than read a time.
        for _ in range(_LOOKS_PER_BEAT * _MISSED_BEATS):
            time.sleep(HEARTBEAT / _LOOKS_PER_BEAT)
            if (now := _read(self.location)) != other:
                return now is not None
        return False

    def _beat(self) -> None:
        """A beat that fails is skipped. If the fault lasts, the run itself meets it and reports it."""
        location, beat = self.location.waiting(0), 0
        while not self._released.wait(HEARTBEAT):
            try:
                if holds(location, self.token):
                    beat += 1
                    location.write(CLAIM, self._record | {"beat": beat})
            except Exception as error:
                outages.mention(location, error, self.location.patience)


def holds(location: Location, token: str) -> bool:
    """Whether this process sees the claim that has this token."""
    record = _read(location)
    return record is not None and record["token"] == token


def check_visible(location: Location, token: str) -> None:
    """Run on a worker: raise unless it sees the store that the client has claimed."""
    try:
        seen = holds(location.waiting(_VISIBILITY_SECONDS), token)
    except OSError as error:
        raise InputError(
            f"{location}: a worker cannot read the store ({error}). "
            "Give every worker the client's permissions, credentials and route to the store."
        ) from error
    if not seen:
        raise InputError(
            f"{location}: a worker does not see this run's store at {location.url}. Put the store on a file "
            "system that every worker mounts at the same path, or on s3://."
        )


def _read(location: Location) -> Json | None:
    """The claim, or None if there is none or it cannot be understood."""
    record = location.read(CLAIM)
    if isinstance(record, dict) and record.keys() >= {"token", "host", "space", "pid"}:
        return record
    return None


def _process_space() -> str:
    """Containers may share a host name, yet not see each other's processes."""
    with contextlib.suppress(OSError), open("/proc/sys/kernel/random/boot_id") as boot:
        return boot.read().strip() + os.readlink("/proc/self/ns/pid")
    return ""
