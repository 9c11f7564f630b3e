"""One run at a time on a store. A run's claim is a file that it keeps touching while it lives."""

import contextlib
import os
import socket
import threading
import time
import uuid
from typing import Any

import psutil

from dswitch.errors import InputError, RunError
from dswitch.store.location import Location

CLAIM = ".claim"
HEARTBEAT = 3.0  # seconds
_MISSED_BEATS = 4


class Claim:
    def __init__(self, location: Location) -> None:
        self.location, self.token = location, uuid.uuid4().hex
        self._record = {
            "token": self.token,
            "host": socket.gethostname(),
            "space": _process_space(),
            "pid": os.getpid(),
        }
        self._record |= {"started": psutil.Process().create_time(), "beat": 0}
        try:
            location.create(CLAIM, self._record)
        except FileExistsError:
            self._take_over()
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    def check(self) -> None:
        if not holds(self.location, self.token):
            raise RunError(
                f"{self.location}: another run has taken this store over, or it was deleted. This run stops."
            )

    def release(self) -> None:
        self._released.set()
        self._heart.join()
        with contextlib.suppress(OSError):
            if holds(self.location, self.token):
                self.location.remove(CLAIM)

    def _take_over(self) -> None:
        other = self.location.read(CLAIM)
        if other is None:  # being written, or left empty by a full disk
            time.sleep(0.2)
            other = self.location.read(CLAIM)
        if other is not None and self._alive(other):
            raise InputError(
                f"{self.location} is in use by another run (process {other['pid']} on {other['host']}). "
                "Wait for it to end, stop it, or choose another store."
            )
        self.location.remove(CLAIM)
        try:
            self.location.create(CLAIM, self._record)
        except FileExistsError:
            raise InputError(f"{self.location} is in use by another run that started just now.") from None

    def _alive(self, other: dict[str, Any]) -> bool:
        if (other["host"], other["space"]) == (self._record["host"], self._record["space"]):
            try:
                process = psutil.Process(other["pid"])
                return (
                    abs(process.create_time() - other["started"]) < 2
                    and process.status() != psutil.STATUS_ZOMBIE
                )
            except psutil.NoSuchProcess:
                return False
        # Another host's clock may be wrong, so watch for a beat rather than read a time.
        for _ in range(4 * _MISSED_BEATS):
            time.sleep(HEARTBEAT / 4)
            if (now := self.location.read(CLAIM)) != other:
                return now is not None
        return False

    def _beat(self) -> None:
        beat = 0
        while not self._released.wait(HEARTBEAT):
            with contextlib.suppress(OSError):  # the run itself will meet the fault, and report it
                if holds(self.location, self.token):
                    self.location.write(CLAIM, self._record | {"beat": (beat := beat + 1)})


def holds(location: Location, token: str) -> bool:
    return bool((location.read(CLAIM) or {}).get("token") == token)


def _process_space() -> str:
    """Containers may share a host name, yet not see each other's processes."""
    with contextlib.suppress(OSError), open("/proc/sys/kernel/random/boot_id") as boot:
        return boot.read().strip() + os.readlink("/proc/self/ns/pid")
    return ""
