"""A helper program that runs for as long as the cluster does."""

import os
import signal
import subprocess
import threading
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress

from dswitch.errors import RunError

STOP_SECONDS = 10  # after which a program that was asked to stop is killed
_LINES_KEPT = 30


class Child:
    """A running program. Its last lines of output are kept, to explain a failure."""

    def __init__(self, command: Sequence[str], environment: Mapping[str, str] | None = None) -> None:
        self._name = command[0]
        self._lines: deque[str] = deque(maxlen=_LINES_KEPT)
        try:
            # In a process group of its own, Ctrl-C reaches it only through `stop`, after the
            # solver has had its turn.
            self._process = subprocess.Popen(
                command,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                errors="replace",
                start_new_session=True,
            )
        except OSError as error:
            raise RunError(f"Cannot run {self._name}: {error.strerror}. Is it on the PATH?") from error
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    @property
    def output(self) -> str:
        return "".join(self._lines.copy()).strip()

    @property
    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def check(self) -> None:
        """Raise if the program has ended."""
        if self.has_ended:
            self._reader.join(1)
            raise RunError(
                f"{self._name} ended with status {self._process.returncode}.\n{self.output}".strip()
            )

    def stop(self) -> None:
        self._process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(STOP_SECONDS)
        if self._process.poll() is None:
            os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()

    def _read(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as stream:
            for line in stream:
                self._lines.append(line)
