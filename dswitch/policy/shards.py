"""Running a policy tool's shards of paths, on threads or on a cluster."""

from collections.abc import Callable
from typing import Any

from dswitch.runtime.executor import Executor
from dswitch.runtime.progress import Progress

_ROUND = 4  # shards for each thread, between updates of the progress bar


def run_shards(
    function: Callable[..., Any], shared: Any, sizes: list[int], client: Any, progress: bool
) -> list[Any]:
    """function(shared, shard, size) for each shard, in order."""
    executor, bar, found = Executor(client), Progress(progress), list[Any]()
    try:
        while len(found) < len(sizes):
            bar.show("paths", sum(sizes[: len(found)]), sum(sizes))
            resources = executor.resources
            shards = range(
                len(found), min(len(found) + _ROUND * resources.workers * resources.threads, len(sizes))
            )
            found += executor.map(_shard, (function, shared), [(shard, sizes[shard]) for shard in shards])
    finally:
        bar.close()
    return found


def _shard(job: tuple[Callable[..., Any], Any], shard: tuple[int, int]) -> Any:
    return job[0](job[1], *shard)
