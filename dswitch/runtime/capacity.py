"""Whether a plan fits: what a cluster has, and what a plan takes."""

from typing import NamedTuple

from dswitch.errors import InputError
from dswitch.runtime.executor import Resources
from dswitch.runtime.memory import machine_memory

PROCESS_BYTES = 270e6  # Python, the libraries and the kernels, before any work
_RESULT_SHARE = 0.7  # the most of this machine's memory that a result with no store may take
_THREAD_SHARE = 0.6  # of its memory that a thread's solve may fill: beyond that, Dask spills and then pauses


class OutgrownError(Exception):
    """A solve needs more than its one thread's share of a cluster, and should be given the whole."""


class Capacity(NamedTuple):
    """What a plan has to fit in. With no store, `disk` is None, and the result has to fit in memory."""

    resources: Resources
    disk: float | None


class Footprint(NamedTuple):
    """What a plan takes, in bytes."""

    memory: float  # the peak of each worker
    result: float  # the result and its checkpoints, before compression

    def shortfall(self, capacity: Capacity, what: str, advice: str) -> InputError | None:
        """The error to raise if this does not fit. `what` names the plan, and `advice` ends the message.

        On a share of a cluster it raises OutgrownError, lest refinement stop sooner than it would alone.
        """
        if capacity.resources.is_share and not self._fits_share(capacity):
            raise OutgrownError
        memory, result, machine = format_bytes(self.memory), format_bytes(self.result), machine_memory()
        if self.memory > capacity.resources.memory:
            cause = f"{memory} of memory in each worker, which has {format_bytes(capacity.resources.memory)}"
        elif capacity.disk is None and self.result > min(_RESULT_SHARE * machine, machine - self.memory):
            cause = (
                f"{result} of memory for its result and {memory} to work in; "
                f"this machine has {format_bytes(machine)}"
            )
            advice = f"Give a store (-o). {advice}"
        elif capacity.disk is not None and self.result > capacity.disk:
            cause = f"{result} of disk, and {format_bytes(capacity.disk)} is free"
        else:
            return None
        return InputError(f"The plan does not fit: {what} needs {cause}. {advice}")

    def _fits_share(self, capacity: Capacity) -> bool:
        spare = _THREAD_SHARE * (capacity.resources.memory - PROCESS_BYTES) - (self.memory - PROCESS_BYTES)
        return spare >= self.result if capacity.disk is None else spare >= 0 and capacity.disk >= self.result

    def fits(self, capacity: Capacity) -> bool:
        return self.shortfall(capacity, "", "") is None


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if count < 999.5 or unit == "PB":
            break
        count /= 1000
    return f"{count:.3g} {unit}"
