"""Giving up a worker that has frozen, or whose host has vanished. All of this runs on the scheduler.

Dask's own `worker-ttl` is looked at only once in each of its periods, and it then waits for the worker's
nanny, which may be frozen too. Here a silent worker's tasks go to the others at once.
"""

import asyncio
import contextlib
from collections import Counter

from distributed import Scheduler
from distributed.core import rpc
from tornado.ioloop import PeriodicCallback

SILENT_SECONDS = 30
_LOOK_MILLISECONDS = 1000
_KILL_SECONDS = 2  # that a nanny gives its worker to stop by itself
_NANNY_SECONDS = 30


def start_removing(dask_scheduler: Scheduler) -> None:
    callback = PeriodicCallback(_Sentry(dask_scheduler).look, _LOOK_MILLISECONDS)
    dask_scheduler.periodic_callbacks["dswitch-frozen"] = callback  # so that it stops with the scheduler
    callback.start()


class _Sentry:
    """It counts its own looks and reads no clock, so a scheduler that was itself paused blames no worker."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._silent_looks: Counter[tuple[str, float]] = Counter()  # by worker and its last heartbeat
        self._restarts: set[asyncio.Task[None]] = set()

    async def look(self) -> None:
        workers = dict(self._scheduler.workers)
        beats = [(address, worker.last_seen) for address, worker in workers.items()]
        self._silent_looks = Counter({beat: self._silent_looks[beat] + 1 for beat in beats})
        for (address, _), looks in self._silent_looks.items():
            if looks > SILENT_SECONDS:
                # As expected, so that it does not count against the tasks that the worker held.
                await self._scheduler.remove_worker(address, stimulus_id="dswitch-frozen", expected=True)
                if nanny := workers[address].nanny:
                    restart = asyncio.create_task(self._restart(nanny))
                    self._restarts.add(restart)
                    restart.add_done_callback(self._restarts.discard)

    async def _restart(self, address: str) -> None:
        """A nanny starts another worker in place of one that it has killed."""
        with contextlib.suppress(OSError):
            async with (
                asyncio.timeout(_NANNY_SECONDS),
                rpc(address, connection_args=self._scheduler.connection_args) as nanny,
            ):
                await nanny.kill(timeout=_KILL_SECONDS, reason="dswitch-frozen")
