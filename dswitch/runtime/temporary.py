"""Where a run that was given no store keeps its arrays, if they cannot simply be in this process."""

import contextlib
import math
from collections.abc import Iterator

from dswitch.errors import InputError
from dswitch.runtime.capacity import Capacity, format_bytes
from dswitch.runtime.connection import Connection
from dswitch.runtime.executor import Executor
from dswitch.runtime.memory import machine_memory
from dswitch.runtime.plan import Plan
from dswitch.runtime.visibility import SHARED_STORAGE, unseen_by_workers
from dswitch.store import on_scheduler, starting
from dswitch.store.claim import Claim
from dswitch.store.location import Location

# Of the scheduler's memory, and of the client's. Both hold the result at the end, perhaps in one process.
_HELD_SHARE = 0.35


@contextlib.contextmanager
def temporary_store(plan: Plan, executor: Executor) -> Iterator[tuple[Claim, Capacity]]:
    """A claimed store that the plan fits and the workers reach, for the length of a `with`.

    It is a folder if all the workers are on this machine, and otherwise in the scheduler's memory.
    """
    connection, resources = executor.connection, executor.resources
    if connection is None:
        plan.check(capacity := Capacity(resources, None))
        with starting.temporary_location() as folder, Claim(folder) as claim:
            yield claim, capacity
        return

    needed = plan.check(Capacity(resources, math.inf)).result
    most = _HELD_SHARE * min(connection.scheduler.memory, machine_memory())
    # Unless the workers are on loopback, the next to join may be on another host, and see no folder here.
    if connection.workers() and (_is_on_loopback(connection) or needed > most):
        with starting.temporary_location() as folder, Claim(folder) as claim:
            if not unseen_by_workers(claim, executor):
                plan.check(capacity := Capacity(resources, None))
                yield claim, capacity
                return
    if needed > most:
        raise InputError(
            f"This run needs a store: its result and checkpoints take {format_bytes(needed)}, and at most "
            f"{format_bytes(most)} can come back through Dask, for lack of memory on the scheduler or here. "
            f"Give a store with -o, or store=, {SHARED_STORAGE}."
        )
    with on_scheduler.temporary_url(connection.client) as url, Claim(Location(url)) as claim:
        yield claim, Capacity(resources, most)


def _is_on_loopback(connection: Connection) -> bool:
    return all("://127." in address or address.startswith("inproc") for address in connection.workers())
