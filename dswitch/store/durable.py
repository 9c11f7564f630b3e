"""The workspace of a run that has a store, and so can be resumed."""

import copy

import xarray as xr

from dswitch.store import contents, publishing, reading, records
from dswitch.store.arrays import StoredArray
from dswitch.store.checksums import json_digest
from dswitch.store.claim import Claim
from dswitch.store.ledger import Entry, Ledger
from dswitch.store.records import ProgressRecord, RunRecord
from dswitch.store.schema import PROGRESS_FILE, RUN_FILE, WORK, Field, Json


class Store:
    """A `Workspace` in a claimed store. Until `finish`, it changes nothing outside the work folder."""

    def __init__(self, claim: Claim, run: RunRecord, saved: ProgressRecord | None = None) -> None:
        self.location, self._claim, self._run = claim.location, claim, run
        self._identity = json_digest(run.attrs)
        self._committed: Json = saved.stages if saved else {}
        self.progress = copy.deepcopy(self._committed)
        self._ledger = Ledger.from_json(self.location, saved.chunks if saved else {})
        if saved:
            self._check_inherited()
        self._delete_unlisted()
        self._ledger.open_new_folder()

    def array(self, field: Field) -> StoredArray:
        return StoredArray(field, self._ledger, self._claim.token)

    def commit(self) -> None:
        replaced = self._ledger.collect()
        self._committed = copy.deepcopy(self.progress)
        self._save(replaced)

    def keep_written(self) -> None:
        if replaced := self._ledger.collect():
            self._save(replaced)

    def discard_written(self) -> None:
        """The old folder stays until the run ends, since tasks that are still running may write to it."""
        self._ledger.open_new_folder()

    def drop(self, name: str) -> None:
        self.keep_written()
        if dropped := self._ledger.arrays.pop(name, None):
            self._save(dropped)

    def finish(self, small: xr.Dataset, fields: list[Field]) -> xr.Dataset:
        self.commit()
        self._ledger.check_sizes()
        for field in fields:
            written = self._ledger.arrays.get(field.name, {})
            if missing := [key for key in field.required_keys() if key not in written]:
                raise self._ledger.loss(dict.fromkeys(missing, "is missing"))
        publishing.publish(self._claim, self._run, self._ledger, small, fields)
        return reading.open_result(self.location, depth=contents.Depth.NONE)

    def _save(self, unlisted: dict[str, Entry]) -> None:
        """Record the ledger, and only then delete the chunks that have left it."""
        self._claim.check()
        record = ProgressRecord(self._identity, self._committed, self._ledger.arrays)
        records.write_progress(self.location, record)
        self._ledger.delete_files(unlisted)

    def _check_inherited(self) -> None:
        """Find a loss now, and not after hours of further work."""
        entries = self._ledger.entries().values()
        self._ledger.check_sizes()
        if contents.is_quick_to_read(self.location, len(entries), sum(entry.size for entry in entries)):
            self._ledger.check_contents()

    def _delete_unlisted(self) -> None:
        """Clear the work folder of what earlier runs wrote after their last checkpoints."""
        kept = {RUN_FILE, PROGRESS_FILE, *(f"{WORK}/{folder}" for folder in self._ledger.folders())}
        for name in self.location.entries(WORK):
            if f"{WORK}/{name}" not in kept:
                self.location.remove(f"{WORK}/{name}")
