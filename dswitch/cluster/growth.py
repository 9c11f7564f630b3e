"""Growing a cluster whose file says `workers = [least, most]`."""

import logging
from collections.abc import Callable
from contextlib import ExitStack

from distributed import Client

from dswitch.cluster.spec import ClusterSpec
from dswitch.cluster.waiting import periodically

_log = logging.getLogger(__name__)


def follow_demand(
    spec: ClusterSpec, client: Client, scale: Callable[[int], object], cleanup: ExitStack
) -> None:
    """Call `scale` with a new number of workers whenever the run could use more.

    The cluster never shrinks: a run's later stages are its largest, and the cluster ends with the run.
    """
    if (most := spec.most_workers) is None:
        return
    asked = spec.workers

    def grow() -> None:
        nonlocal asked
        wanted = min(client.sync(client.scheduler.adaptive_target), most)
        if wanted > asked:
            scale(wanted)
            asked = wanted
            _log.info("Asked for %d workers.", wanted)

    cleanup.enter_context(periodically(grow))
