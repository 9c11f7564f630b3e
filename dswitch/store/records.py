"""The two JSON files in which an unfinished run describes itself.

`RUN_FILE` says which run it is, and `PROGRESS_FILE` how far it has got. Each carries a digest of itself.
"""

import json
from typing import NamedTuple

from dswitch.store.checksums import digest, json_digest
from dswitch.store.location import Location
from dswitch.store.schema import PROGRESS_FILE, RUN_FILE, Json


class RunRecord(NamedTuple):
    attrs: Json  # the run's identity
    free_disk: float  # bytes, when the run began
    publication: Json | None = None  # once all is computed: what is left to put in place


class ProgressRecord(NamedTuple):
    run: str  # a digest of the run's identity
    stages: Json
    chunks: Json  # the ledger's entries


def read_run(location: Location) -> RunRecord | None:
    content = _read(location, RUN_FILE)
    return None if content is None else RunRecord(**content)


def write_run(location: Location, record: RunRecord) -> None:
    _write(location, RUN_FILE, record._asdict())


def read_progress(location: Location, run: RunRecord) -> ProgressRecord | None:
    content = _read(location, PROGRESS_FILE)
    if content is None or content["run"] != json_digest(run.attrs):
        return None
    return ProgressRecord(**content)


def write_progress(location: Location, record: ProgressRecord) -> None:
    _write(location, PROGRESS_FILE, record._asdict())


def _read(location: Location, name: str) -> Json | None:
    """None if the file is missing or damaged."""
    content = location.read(name)
    if isinstance(content, dict) and content.pop("digest", None) == _digest(content):
        return content
    return None


def _write(location: Location, name: str, content: Json) -> None:
    location.write(name, content | {"digest": _digest(content)})


def _digest(content: Json) -> str:
    return digest(json.dumps(content).encode())
