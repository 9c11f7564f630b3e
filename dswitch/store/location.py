"""A store's path or URL, and the files under it.

Names are always taken literally. fsspec's `rm`, `cat`, `copy` and `mv` read `[`, `*` and `?` as patterns,
and its bulk delete ignores refusals, so only its calls on single files are used.
"""

import contextlib
import copy
import functools
import json
import math
import os
import re
import shutil
import stat
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

import fsspec
import fsspec.config

from dswitch.errors import InputError
from dswitch.store import on_scheduler, outages

Item = TypeVar("Item")
Answer = TypeVar("Answer")
Arguments = ParamSpec("Arguments")

PARTIAL = ".partial"  # ends the name of a local file while it is being written
_REQUESTS = 16  # that are sent to an object store at once
_ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)
# A server that has never answered most likely has a mistyped address, so it is given less time.
_FIRST_CONTACT_SECONDS = 30.0


def _request(
    method: Callable[Concatenate["Location", Arguments], Answer],
) -> Callable[Concatenate["Location", Arguments], Answer]:
    """Mark a method that is safe to repeat, and so waits out an outage."""

    @functools.wraps(method)
    def repeated(location: "Location", /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Answer:
        answer = outages.patiently(lambda: method(location, *args, **kwargs), location.patience, location)
        location.has_answered = True
        return answer

    return repeated


class Location:
    """It holds no credentials, so it may go to workers: each process finds its own.

    A `name` is a path under the store, with "/" between its parts. Every failure is an OSError,
    and one that may pass is raised only once it has lasted for `patience` seconds.
    """

    def __init__(self, store: object) -> None:
        if not isinstance(store, str | os.PathLike) or not os.fspath(store):
            raise InputError(
                f"store: expected a path or a URL such as s3://bucket/name.zarr, and found {store!r}."
            )
        text = os.fspath(store).removeprefix("file://")
        scheme, remote, rest = text.partition("://")
        if remote and _may_hold_credentials(rest):
            raise InputError(
                "store: the URL holds credentials or a query, which would end up in logs. "
                "Remove them, and give keys in the environment (AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY)."
            )
        self.local = not remote
        self.url = os.path.realpath(os.path.expanduser(text)) if self.local else text.rstrip("/")
        self._shown, self._scheme = text, scheme
        self._allowed_wait, self.has_answered = outages.allowed_wait(), self.local

    def __str__(self) -> str:
        return self._shown

    @property
    def patience(self) -> float:
        return self._allowed_wait if self.has_answered else min(self._allowed_wait, _FIRST_CONTACT_SECONDS)

    def waiting(self, seconds: float) -> "Location":
        """The same place, with no more patience than this."""
        hurried = copy.copy(self)
        hurried._allowed_wait = min(self._allowed_wait, seconds)
        return hurried

    def inside(self, folder: str) -> "Location":
        """A folder of this store, as a store of its own."""
        inner = copy.copy(self)
        inner.url, inner._shown = self.path(folder), f"{self._shown.rstrip('/')}/{folder}"
        return inner

    def path(self, name: str = "") -> str:
        return f"{self.url}/{name}" if name else self.url

    @_request
    def exists(self, name: str = "") -> bool:
        if self.local:
            return _file_mode(self.path(name)) is not None
        with self._remote() as files:
            return bool(files.exists(self.path(name)))

    @_request
    def is_file(self) -> bool:
        """Whether the location itself is a plain file."""
        if self.local:
            return stat.S_ISREG(_file_mode(self.url) or 0)
        with contextlib.suppress(FileNotFoundError), self._remote() as files:
            return bool(files.info(self.url)["type"] == "file")
        return False

    @_request
    def entries(self, folder: str = "") -> list[str]:
        """The files and folders directly in a folder."""
        try:
            if self.local:
                return sorted(os.listdir(self.path(folder)))
            with self._remote() as files:
                prefix = files._strip_protocol(self.path(folder)) + "/"
                found = files.ls(self.path(folder), detail=False)
        except _ABSENT:
            return []
        return sorted(
            {path.removeprefix(prefix).strip("/") for path in found if path.startswith(prefix)} - {""}
        )

    @_request
    def sizes(self, folder: str = "") -> dict[str, int]:
        """The bytes of each file at any depth under a folder, by its name in that folder."""
        if self.local:
            return dict(_local_sizes(self.path(folder)))
        with self._remote() as files:
            prefix = files._strip_protocol(self.path(folder)) + "/"
            found = files.find(self.path(folder), detail=True)
        return {
            path.removeprefix(prefix): entry["size"]
            for path, entry in found.items()
            if path.startswith(prefix)
        }

    @_request
    def stamps(self) -> dict[str, str]:
        """For each file at any depth, what changes when it is written: its size, and its time or its tag."""
        if self.local:
            found = {name: os.stat(self.path(name)) for name, _ in _local_sizes(self.url)}
            return {name: f"{facts.st_size} {facts.st_mtime_ns}" for name, facts in found.items()}
        with self._remote() as files:
            prefix, listed = files._strip_protocol(self.url), files.find(self.url, detail=True)
        marks = ("ETag", "etag", "generation", "LastModified", "mtime", "created")
        return {
            path.removeprefix(prefix): f"{entry['size']} {next((entry[m] for m in marks if m in entry), '')}"
            for path, entry in listed.items()
        }

    @_request
    def free_bytes(self) -> float:
        if not self.local:
            return math.inf
        path = Path(self.url)
        return shutil.disk_usage(next(folder for folder in (path, *path.parents) if folder.exists())).free

    @_request
    def read_bytes(self, name: str, start: int = 0) -> bytes | None:
        """A file from byte `start` on, or None if there is no such file."""
        try:
            if self.local:
                with open(self.path(name), "rb") as file:
                    file.seek(start)
                    return file.read()
            with self._remote() as files:
                return bytes(files.cat_file(self.path(name), start=start or None))
        except _ABSENT:
            return None

    def read(self, name: str) -> Any:
        """A JSON file's content, or None if there is no such file or it is not JSON."""
        data = self.read_bytes(name)
        try:
            return None if data is None else json.loads(data)
        except ValueError:
            return None

    @_request
    def make_folder(self, name: str = "") -> None:
        """Object stores have no folders, and need none."""
        if self.local:
            os.makedirs(self.path(name), exist_ok=True)

    @_request
    def write_bytes(self, name: str, data: bytes | memoryview) -> None:
        """Write so that a reader sees the old file or the new, and never a part. The folder must exist."""
        if not self.local:
            with self._remote() as files:
                files.pipe_file(self.path(name), bytes(data))
            return
        partial = Path(f"{self.path(name)}.{uuid.uuid4().hex}{PARTIAL}")
        try:
            partial.write_bytes(data)
            partial.replace(self.path(name))
        except BaseException:
            partial.unlink(missing_ok=True)
            raise

    def write(self, name: str, content: object) -> None:
        self.write_bytes(name, json.dumps(content).encode())

    def create(self, name: str, content: object) -> None:
        """Write JSON, or raise FileExistsError."""
        if self.exists(name):  # some servers ignore the condition on a write
            raise FileExistsError(name)
        try:
            self._create(name, json.dumps(content).encode())
        except outages.OutageError:
            raise
        except OSError as error:
            # Servers word their refusals differently, and s3fs knows only Amazon's.
            if not self.local and self.exists(name):
                raise FileExistsError(name) from error
            raise

    @_request
    def _create(self, name: str, data: bytes) -> None:
        if self.local:
            os.makedirs(self.url, exist_ok=True)
            with open(self.path(name), "xb") as file:
                file.write(data)
        else:
            with self._remote() as files:
                files.pipe_file(self.path(name), data, mode="create")

    @_request
    def move(self, source: str, target: str) -> None:
        """Move one file. An object store copies it, and the source stays until its folder is removed."""
        if self.local:
            os.makedirs(self.path(target.rpartition("/")[0]), exist_ok=True)
            os.replace(self.path(source), self.path(target))
        else:
            with self._remote() as files:
                files.cp_file(self.path(source), self.path(target))

    def remove(self, name: str) -> None:
        """Delete a file, or a folder with all that it holds."""
        path = self.path(name)
        if not self.local:
            self.each(self.remove_file, [f"{name}/{inner}" for inner in self.sizes(name)] or [name])
        elif self.exists(name) and os.path.isdir(path) and not os.path.islink(path):
            self._delete(name, _remove_tree)
        else:
            self.remove_file(name)

    def remove_file(self, name: str) -> None:
        self._delete(name, os.unlink if self.local else self._remove_object)

    def _remove_object(self, path: str) -> None:
        with self._remote() as files:
            files.rm_file(path)

    def _delete(self, name: str, delete: Callable[[str], None]) -> None:
        try:
            outages.patiently(lambda: delete(self.path(name)), self.patience, self)
        except FileNotFoundError:
            pass
        except outages.OutageError:
            raise
        except OSError as error:
            raise OSError(f"{name} could not be deleted ({error.strerror or error})") from error

    def each(self, function: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
        """Apply a function that handles one file to many, overlapping an object store's round trips."""
        if self.local:
            return [function(item) for item in items]
        pool = ThreadPoolExecutor(_REQUESTS)
        try:
            with outages.abandoned_on_interrupt():
                return list(pool.map(function, items))
        finally:
            pool.shutdown(cancel_futures=True)

    @contextlib.contextmanager
    def _remote(self) -> Iterator[fsspec.AbstractFileSystem]:
        """The object store, with the errors of its libraries turned into OSError."""
        try:
            files = _file_system(self._scheme)
        except ImportError as error:
            s3_extra = 'pip install ".[s3]" in the checkout, or pip install s3fs'
            raise InputError(
                f"{self}: {self._scheme}:// needs a package that is not installed: "
                f"{s3_extra if self._scheme == 's3' else error}."
            ) from error
        except ValueError as error:
            raise InputError(
                f"{self}: {self._scheme}:// is no known kind of storage. Use a path, or s3://."
            ) from error
        try:
            yield files
        except Exception as error:
            if type(error).__module__.startswith(("botocore", "aiobotocore", "aiohttp", "urllib3", "http.")):
                raise OSError(str(error)) from error
            raise


_FILE_SYSTEMS: dict[tuple[object, ...], fsspec.AbstractFileSystem] = {}


def _file_system(scheme: str) -> fsspec.AbstractFileSystem:
    """One connection for each process and set of credentials. fsspec would open one for each thread."""
    if scheme == on_scheduler.SCHEME:
        return on_scheduler.SchedulerFiles()
    key = (scheme, os.getpid(), *sorted(item for item in os.environ.items() if item[0].startswith("AWS_")))
    if key not in _FILE_SYSTEMS:
        options = {"use_listings_cache": False, "skip_instance_cache": True}
        _FILE_SYSTEMS[key] = _s3(**options) if scheme == "s3" else fsspec.filesystem(scheme, **options)
    return _FILE_SYSTEMS[key]


def _s3(**options: bool) -> fsspec.AbstractFileSystem:
    """S3 with one try for each request. The libraries' own 25 could outlast the run's patience by minutes."""
    botocore = {"retries": {"total_max_attempts": 1}} | fsspec.config.conf.get("s3", {}).get(
        "config_kwargs", {}
    )
    # Left to read a file in several parts at once, s3fs first asks for its size: twice the requests.
    files = fsspec.filesystem("s3", max_concurrency=1, config_kwargs=botocore, **options)
    files.retries = 1
    return files


def _file_mode(path: str) -> int | None:
    """None if there is no such file. `os.path.exists` would take an outage for that too."""
    try:
        return os.stat(path).st_mode
    except (*_ABSENT, PermissionError):
        return None


def _may_hold_credentials(address: str) -> bool:
    """Whether a URL, after its scheme, has a user, a password or a query."""
    has_user = "@" in address.partition("/")[0] or ("@" in address and ":" in address)
    return has_user or re.search(r"\?.*=", address) is not None


def _local_sizes(folder: str, prefix: str = "") -> Iterator[tuple[str, int]]:
    try:
        entries = list(os.scandir(folder))
    except _ABSENT:
        return
    for entry in entries:
        if entry.is_dir():
            yield from _local_sizes(entry.path, f"{prefix}{entry.name}/")
        else:
            with contextlib.suppress(FileNotFoundError):  # renamed since it was listed
                yield prefix + entry.name, entry.stat().st_size


def _remove_tree(path: str, tries: int = 5) -> None:
    """A dead run's task may be adding and renaming files in the folder meanwhile, so try a few times."""
    for _ in range(tries):
        shutil.rmtree(path, ignore_errors=True)
        if _file_mode(path) is None:
            return
    shutil.rmtree(path)
