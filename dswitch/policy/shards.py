"""Running a policy tool's shards of paths, on threads or on a cluster."""

from collections.abc import Callable
from typing import Any

from dswitch.runtime.executor import Executor
from dswitch.runtime.progress import Progress
from dswitch.runtime.visibility import self_contained

_ROUND = 4  # shards for each thread, between updates of the progress bar


def run_shards(
    function: Callable[..., Any], shared: Any, sizes: list[int], client: Any, progress: bool
) -> list[Any]:
    """function(shared, shard, size) for each shard, in order."""
    executor, found = Executor(client), list[Any]()
    shared = self_contained(shared, executor)
    with Progress(progress) as bar:
        bar.begin("paths", sum(sizes))
        while len(found) < len(sizes):
            resources = executor.resources
            count = _ROUND * resources.workers * resources.threads
            shards = list(enumerate(sizes))[len(found) : len(found) + count]
            found += executor.map(_shard, (function, shared), shards)
            bar.advance(sum(sizes[: len(found)]))
    return found


def _shard(job: tuple[Callable[..., Any], Any], shard: tuple[int, int]) -> Any:
    return job[0](job[1], *shard)
