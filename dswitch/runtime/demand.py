"""Telling an adaptive cluster how many workers a run could use. All of this runs on the scheduler.

Dask grows a cluster when seconds' worth of tasks are waiting. But dswitch cuts its work to suit the
workers that are there, so none ever wait. It therefore raises the scheduler's `adaptive_target` itself,
for as long as the run keeps renewing its request. The cluster's own maximum still holds.
"""

from __future__ import annotations

import math
import time
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distributed import Scheduler

_LEASE_SECONDS = 10.0  # after which a request lapses, and the cluster may shrink
_GROWTH = 2


class _Demand:
    """Stands in for the scheduler's `adaptive_target`, and never gives less than it would."""

    __name__ = "adaptive_target"  # Dask logs the name of each handler that it calls

    def __init__(self, usual: Any) -> None:
        self._usual = usual
        self.workers, self.until = 0, -math.inf

    def __call__(self, target_duration: float | None = None) -> int:
        wanted = self.workers if time.monotonic() < self.until else 0
        return max(int(self._usual(target_duration)), wanted)


def renew(scheduler: Scheduler, width: int) -> None:
    """Ask for the workers that suit work of which `width` tasks could run at once."""
    server: Any = scheduler
    if not isinstance(server.adaptive_target, _Demand):
        server.adaptive_target = server.handlers["adaptive_target"] = _Demand(server.adaptive_target)
    threads = max((worker.nthreads for worker in scheduler.workers.values()), default=1)
    server.adaptive_target.workers = wanted_workers(math.ceil(width / threads), len(scheduler.workers))
    server.adaptive_target.until = time.monotonic() + _LEASE_SECONDS


def wanted_workers(busy: int, present: int) -> int:
    """Work that keeps every worker busy may be cut finer for more. Once it does not, there are enough."""
    return max(busy, _GROWTH * present) if busy >= present else present
