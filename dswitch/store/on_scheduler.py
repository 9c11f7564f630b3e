"""Files in a Dask scheduler's memory: the temporary store of a run whose workers share no disk.

Tasks read and write them over the connections that the cluster already has. Being on the scheduler, the
checkpoints outlive any worker. `SchedulerFiles` has the few calls of fsspec that `Location` makes.
"""

import contextlib
import time
import uuid
from collections.abc import Iterator
from typing import Any

from dswitch.errors import RunError

SCHEME = "dask-scheduler"
_HANDLER = "dswitch_files"
_ABANDONED_SECONDS = 900  # without a request. A living run's claim is touched every few seconds.
_PURGE_MILLISECONDS = 60_000

_CLIENTS: dict[str, Any] = {}  # in the client's process: the client that each open store goes through


@contextlib.contextmanager
def temporary_url(client: Any) -> Iterator[str]:
    """The URL of an empty store on a client's scheduler, for the length of a `with`."""
    name = uuid.uuid4().hex
    client.run_on_scheduler(_serve)
    _CLIENTS[name] = client
    try:
        yield f"{SCHEME}://{name}"
    finally:
        with contextlib.suppress(OSError, RunError):  # the scheduler then deletes it, as abandoned
            _ask("clear", name)
        del _CLIENTS[name]


class SchedulerFiles:
    def _strip_protocol(self, url: str) -> str:
        return url.removeprefix(f"{SCHEME}://")

    def exists(self, url: str) -> bool:
        return bool(_ask("exists", self._strip_protocol(url)))

    def info(self, url: str) -> dict[str, str]:
        self.cat_file(url)
        return {"type": "file"}

    def find(self, url: str, detail: bool) -> dict[str, dict[str, int]]:
        return {path: {"size": size} for path, size in _ask("sizes", self._strip_protocol(url)).items()}

    def ls(self, url: str, detail: bool) -> list[str]:
        folder = self._strip_protocol(url) + "/"
        return sorted(
            {folder + path.removeprefix(folder).partition("/")[0] for path in self.find(url, detail)}
        )

    def cat_file(self, url: str, start: int | None = None) -> bytes:
        data = _ask("read", self._strip_protocol(url), start)
        if data is None:
            raise FileNotFoundError(url)
        return bytes(data)

    def pipe_file(self, url: str, data: bytes, mode: str = "overwrite") -> None:
        """No other run knows the store's name, so a write that must create its file needs no check."""
        _ask("write", self._strip_protocol(url), data)

    def cp_file(self, source: str, target: str) -> None:
        if not _ask("copy", self._strip_protocol(source), self._strip_protocol(target)):
            raise FileNotFoundError(source)

    def rm_file(self, url: str) -> None:
        _ask("delete", self._strip_protocol(url))


def _ask(action: str, path: str, *arguments: object) -> Any:
    """Call a method of `_Stores` on the scheduler, from the client's process or from a worker's."""
    from distributed import Worker
    from distributed.utils import sync

    if client := _CLIENTS.get(path.partition("/")[0]):
        if client.status not in ("running", "connecting"):
            raise RunError("The cluster went away, and the run with it. With a store, a run can be resumed.")
        peer = client
    else:
        peer = next(iter(Worker._instances))  # Zarr's threads are not Dask's, so `get_worker` fails in them
    return sync(peer.loop, getattr(peer.scheduler, _HANDLER), action=action, path=path, arguments=arguments)


def _serve(dask_scheduler: Any) -> None:
    from tornado.ioloop import PeriodicCallback

    if _HANDLER not in dask_scheduler.handlers:
        stores = _Stores()
        dask_scheduler.handlers[_HANDLER] = stores.handle
        purging = PeriodicCallback(stores.purge, _PURGE_MILLISECONDS)
        dask_scheduler.periodic_callbacks[_HANDLER] = purging
        purging.start()


class _Stores:
    """The scheduler's side. A path starts with its store's name."""

    def __init__(self) -> None:
        self._files: dict[str, bytes] = {}
        self._used_at: dict[str, float] = {}  # by store

    def handle(self, action: str, path: str, arguments: tuple[Any, ...]) -> object:
        self._used_at[path.partition("/")[0]] = time.monotonic()
        return getattr(self, action)(path, *arguments)

    def purge(self) -> None:
        """Delete the stores of clients that were killed."""
        for name, used_at in list(self._used_at.items()):
            if time.monotonic() - used_at > _ABANDONED_SECONDS:
                self.clear(name)

    def exists(self, path: str) -> bool:
        return path in self._files or bool(self.sizes(path))

    def sizes(self, folder: str) -> dict[str, int]:
        return {path: len(data) for path, data in self._files.items() if path.startswith(f"{folder}/")}

    def read(self, path: str, start: int | None) -> bytes | None:
        return self._files[path][start:] if path in self._files else None

    def write(self, path: str, data: bytes) -> None:
        self._files[path] = data

    def copy(self, source: str, target: str) -> bool:
        if source in self._files:
            self._files[target] = self._files[source]
        return source in self._files

    def delete(self, path: str) -> None:
        self._files.pop(path, None)

    def clear(self, name: str) -> None:
        for path in self.sizes(name):
            del self._files[path]
        del self._used_at[name]
