"""Results on disk or in an object store, as Zarr.

| Module | Job |
|---|---|
| `schema` | The variables and attributes of a result |
| `location`, `failures` | Files at a path or URL, and their faults in words |
| `outages` | Which faults may pass, and how long a request is repeated |
| `quiet` | Silencing Zarr's remarks, safely among threads |
| `on_scheduler` | A temporary store in a Dask scheduler's memory, for workers that share no disk |
| `workspace` | What a method asks of the place where it writes, and that place in memory |
| `starting`, `claim` | Whether a run may use a store, and whether it resumes |
| `durable`, `ledger`, `arrays`, `records` | A run's arrays and checkpoints, under the store's work folder |
| `publishing` | Moving a finished run's arrays into place |
| `reading`, `contents`, `checksums` | Opening a result, and noticing damage |
| `zarr_files` | The adapter through which Zarr reads and writes |
"""
