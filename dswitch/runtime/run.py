"""What a method runs with: somewhere to compute, somewhere to write, and a progress bar."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dswitch.errors import InputError, RunError
from dswitch.runtime.executor import Executor, Resources, machine_memory
from dswitch.store.workspace import Workspace

PROCESS_BYTES = 270e6  # Python, the libraries and the kernels, before any work


class Room(NamedTuple):
    """What a plan has to fit in. With no store, `disk` is None, and the result has to fit in memory."""

    resources: Resources
    disk: float | None


class Needs(NamedTuple):
    memory: float  # the peak of each worker, in bytes
    result: float  # the result and its checkpoints, before compression

    def shortfall(self, room: Room, what: str, advice: str) -> InputError | None:
        if self.memory > room.resources.memory:
            cause = f"{size(self.memory)} of memory in each worker, which has {size(room.resources.memory)}"
        elif room.disk is None and self.result > min(0.7 * machine_memory(), machine_memory() - self.memory):
            cause = (
                f"{size(self.result)} of memory for its result and {size(self.memory)} to work in; "
                f"this machine has {size(machine_memory())}"
            )
            advice = f"Give a store (-o). {advice}"
        elif room.disk is not None and self.result > room.disk:
            cause = f"{size(self.result)} of disk, and {size(room.disk)} is free"
        else:
            return None
        return InputError(f"The plan does not fit: {what} needs {cause}. {advice}")


def size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if count < 999.5 or unit == "PB":
            break
        count /= 1000
    return f"{count:.3g} {unit}"


class Progress:
    """A bar on standard error, which appears once the work has taken a while."""

    def __init__(self, enabled: bool) -> None:
        self._from = time.monotonic() + 2 if enabled else float("inf")
        self._bar: Any = None
        self._label = ""

    def show(self, label: str, done: int, total: int) -> None:
        if label != self._label:
            self.close()
            self._from = max(self._from, time.monotonic() + 0.5)  # so that short stages do not flicker
        self._label = label
        if self._bar is None and time.monotonic() > self._from and done < total:
            from tqdm import tqdm

            pause = 0.2 if sys.stderr.isatty() else 10
            self._bar = tqdm(
                desc=label, total=total, initial=done, leave=False, mininterval=pause, file=sys.stderr
            )
        if self._bar is not None:
            self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None


@dataclass
class Run:
    executor: Executor
    workspace: Workspace
    room: Room
    bar: Progress

    def position(self, stage: str) -> Any:
        """Where a stage had got to at its last checkpoint, or None."""
        return self.workspace.progress.get(stage)

    def checkpoint(self, stage: str, position: Any) -> None:
        self.workspace.progress[stage] = position
        self.workspace.commit()

    def forget(self, stale: Callable[[str], bool]) -> None:
        """Take back the checkpoints of some stages, before their arrays are written over.

        A run that resumes with less memory may stop refining sooner, and so go back to an earlier stage.
        """
        if stages := list(filter(stale, self.workspace.progress)):
            for stage in stages:
                del self.workspace.progress[stage]
            self.workspace.commit()


def read_checkpoint(checkpoint: Any, index: Any) -> np.ndarray:
    values = np.asarray(checkpoint[index])
    if np.isnan(values.sum()):
        raise RunError("The store's checkpoint has lost some of its chunks. Start again with --overwrite.")
    return values
