"""Where a run keeps its arrays and its progress: in memory, or in a store that can be resumed."""

import contextlib
import json
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
import zarr

from dswitch.errors import InputError, RunError
from dswitch.problem.record import differences
from dswitch.store import arrays, reading
from dswitch.store.claim import CLAIM, Claim
from dswitch.store.location import Location
from dswitch.store.schema import DESCRIPTIONS, SOFTWARE, TREE, WORK, Field

PROGRESS = f"{WORK}/progress.json"
FREE_DISK = f"{WORK}/free-disk.json"  # the bytes that were free when the run began


class Memory:
    """For threads, when no store is asked for."""

    durable = False

    def __init__(self, attrs: dict[str, Any]) -> None:
        self.attrs = attrs
        self.progress: dict[str, Any] = {}
        self._arrays: dict[str, np.ndarray] = {}

    def commit(self) -> None:
        """Record `progress`. All the data that it vouches for must have been written."""

    def array(self, field: Field) -> Any:
        if field.name not in self._arrays:
            self._arrays[field.name] = np.empty(field.shape, field.dtype)
        return self._arrays[field.name]

    def drop(self, name: str) -> None:
        self._arrays.pop(name, None)

    def finish(
        self, variables: dict[str, Any], coords: dict[str, Any], fields: list[Field], attrs: dict[str, Any]
    ) -> xr.Dataset:
        large = {
            f.name: xr.Variable(f.dims, self._arrays[f.name], f.attrs) for f in fields if "/" not in f.name
        }
        labels = {name: large.pop(name) for name in _labels(fields)}
        return xr.Dataset(large | variables, coords | labels, self.attrs | attrs)


class Store(Memory):
    """A claimed Zarr store. Until `finish`, it shows readers nothing but its attributes."""

    durable = True

    def __init__(self, location: Location, claim: Claim, attrs: dict[str, Any]) -> None:
        super().__init__(attrs)
        self.location, self._claim = location, claim
        self.progress = location.read(PROGRESS) or {}
        self._resumed = bool(self.progress)
        self.check_access = partial(arrays.check_access, location, claim.token)

    def commit(self) -> None:
        self._claim.check()
        self.location.write(PROGRESS, self.progress)

    def array(self, field: Field) -> Any:
        return arrays.StoredArray(self.location, self._claim.token, field)

    def drop(self, name: str) -> None:
        self.location.remove(name)

    def finish(
        self, variables: dict[str, Any], coords: dict[str, Any], fields: list[Field], attrs: dict[str, Any]
    ) -> xr.Dataset:
        self._claim.check()
        for field in fields:
            if not self.array(field).is_whole(thorough=self._resumed):
                raise RunError(
                    f"{self.location} has lost chunks of {field.name} since they were written, "
                    "as when a scratch disk is purged. Start again with --overwrite."
                )
        store, small = arrays.open_store(self.location), xr.Dataset(variables, coords, self.attrs)
        labels = " ".join([*_labels(fields), *(["date"] if "date" in coords else [])])
        with warnings.catch_warnings():
            # Zarr remarks on the checkpoints beside the arrays, and that consolidation is not in its spec.
            warnings.simplefilter("ignore")
            for name in (*small.variables, *(f"{field.name}/zarr.json" for field in fields)):
                self.drop(str(name))  # from an earlier try at finishing
            small.to_zarr(store, mode="a", consolidated=False, zarr_format=3)
            for field in fields:
                arrays.create(
                    store,
                    field,
                    **({"coordinates": labels} if labels and field.name in ("value", "policy") else {}),
                )
            zarr.consolidate_metadata(store, zarr_format=3)
        root = self.location.read("zarr.json")
        root["attributes"] |= attrs
        self.location.write("zarr.json", root)
        self.drop(WORK)
        return reading.open_result(self.location)


def _labels(fields: list[Field]) -> list[str]:
    """The fields that are coordinates: a tree's states, which are named by the user."""
    return [field.name for field in fields if field.name not in DESCRIPTIONS and "/" not in field.name]


def existing(location: Location, attrs: dict[str, Any], overwrite: bool) -> dict[str, Any] | None:
    """The attributes of the run that the location holds, if this one may go on with it."""
    found = reading.attributes(location)
    if found is None:
        others = [
            e
            for e in location.entries()
            if not (e.startswith((CLAIM, "zarr.json.")) and e.endswith((CLAIM, ".partial")))
        ]
        if others or location.files.isfile(location.url):
            raise InputError(
                f"{location} exists and is not a dswitch store, so it is never replaced. Choose another path."
            )
    if found is None or overwrite:
        return None
    old, new = ({**json.loads(a["problem"]), "method": json.loads(a["request"])} for a in (found, attrs))
    changed = differences(old, new)
    if not changed and found["status"] != "complete":
        changed = differences(*({SOFTWARE: json.loads(a["versions"])[SOFTWARE]} for a in (found, attrs)))
    if changed:
        raise InputError(
            f"{location} holds "
            f"{'the result of' if found['status'] == 'complete' else 'an unfinished run of'} "
            f"another problem or method: {changed}. Choose another path, or replace it with --overwrite "
            "(in Python, overwrite=True)."
        )
    return found


@contextlib.contextmanager
def claimed(location: Location, attrs: dict[str, Any], overwrite: bool) -> Iterator[Store]:
    """The store, resumed if it holds this run, and otherwise started afresh."""
    claim = Claim(location)
    try:
        if existing(location, attrs, overwrite) is None:
            old = reading.attributes(location)
            if old is not None:
                # It stops being an answer, and being resumable, before anything else goes.
                location.write("zarr.json", _root(old | {"status": "unfinished", "request": "{}"}))
                own = {
                    WORK,
                    TREE,
                    "time",
                    "date",
                    "regime",
                    "node",
                    *DESCRIPTIONS,
                    *json.loads(old["problem"])["state"],
                }
                for name in own & set(location.entries()):
                    location.remove(name)
            location.write("zarr.json", _root(attrs))
        yield Store(location, claim, attrs)
    finally:
        claim.release()


@contextlib.contextmanager
def temporary(attrs: dict[str, Any]) -> Iterator[Store]:
    with (
        tempfile.TemporaryDirectory(prefix="dswitch-") as folder,
        claimed(Location(folder), attrs, False) as store,
    ):
        yield store


def _root(attrs: dict[str, Any]) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attrs}
