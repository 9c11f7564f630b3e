"""A store's path or URL, and its small files."""

import contextlib
import json
import math
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

import fsspec

from dswitch.errors import InputError


class Location:
    """It holds no credentials, so it may go to workers: each process finds its own."""

    def __init__(self, store: Any) -> None:
        if not isinstance(store, str | os.PathLike) or not os.fspath(store):
            raise InputError(
                f"store: expected a path or a URL such as s3://bucket/name.zarr, and found {store!r}."
            )
        text = os.fspath(store).removeprefix("file://")
        scheme, remote, rest = text.partition("://")
        if remote and ("@" in rest.partition("/")[0] or "?" in rest or ("@" in rest and ":" in rest)):
            raise InputError(
                "store: the URL holds credentials or a query, which would end up in logs. "
                "Remove them, and give keys in the environment (AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY)."
            )
        self.local = not remote
        self.url = str(Path(text).expanduser().resolve()) if self.local else text.rstrip("/")
        self._shown, self._scheme = text, scheme if remote else "file"

    def __str__(self) -> str:
        return self._shown

    @property
    def files(self) -> Any:
        try:
            return fsspec.filesystem(self._scheme, **self.options)
        except ImportError as error:
            extra = (
                'pip install ".[s3]" in the checkout, or pip install s3fs' if self._scheme == "s3" else error
            )
            raise InputError(
                f"{self}: {self._scheme}:// needs a package that is not installed: {extra}."
            ) from error
        except ValueError as error:
            raise InputError(
                f"{self}: {self._scheme}:// is no known kind of storage. Use a path, or s3://."
            ) from error

    @property
    def options(self) -> dict[str, Any]:
        return {} if self.local else {"use_listings_cache": False}

    def path(self, name: str = "") -> str:
        return f"{self.url}/{name}" if name else self.url

    def entries(self) -> list[str]:
        try:
            found = self.files.ls(self.url, detail=False)
        except FileNotFoundError:
            return []
        return sorted(
            {
                entry.rstrip("/").rpartition("/")[2]
                for entry in found
                if not entry.endswith(self.url.rpartition("://")[2] + "/")
            }
        )

    def read(self, name: str) -> Any:
        """A JSON file's content, or None if there is no such file or it is not JSON."""
        try:
            return json.loads(self.files.cat_file(self.path(name)))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            return None

    def write(self, name: str, content: Any) -> None:
        """Write JSON so that a reader sees the old file or the new, and never a part."""
        data = json.dumps(content).encode()
        if not self.local:
            self.files.pipe_file(self.path(name), data)
            return
        path = Path(self.path(name))
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
        try:
            partial.write_bytes(data)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    def create(self, name: str, content: Any) -> None:
        """Write JSON, or raise FileExistsError."""
        if self.local:
            Path(self.url).mkdir(parents=True, exist_ok=True)
            with Path(self.path(name)).open("x") as file:
                json.dump(content, file)
        else:
            self.files.pipe_file(self.path(name), json.dumps(content).encode(), mode="create")

    def remove(self, name: str) -> None:
        path = self.path(name)
        with contextlib.suppress(FileNotFoundError):
            if not self.local:
                if found := self.files.find(path):
                    self.files.rm(found)
            elif os.path.isdir(path) and not os.path.islink(path):
                shutil.rmtree(path)
            else:
                os.unlink(path)

    def sizes(self, name: str) -> dict[str, int]:
        """The bytes of each file under a folder, by its name in that folder."""
        found = self.files.find(self.path(name), detail=True)
        return {path.rpartition(f"/{name}/")[2]: entry["size"] for path, entry in found.items()}

    def free_bytes(self) -> float:
        if not self.local:
            return math.inf
        path = Path(self.url)
        return shutil.disk_usage(next(folder for folder in (path, *path.parents) if folder.exists())).free
