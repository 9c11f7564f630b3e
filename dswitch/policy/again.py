"""Solving a lattice again, with no store, for the dates that its result lacks."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import dask.config
import xarray as xr

from dswitch.runtime.executor import Executor
from dswitch.runtime.plan import Plan
from dswitch.solver import execute


def execute_in_memory(plan: Plan, client: Any, progress: bool) -> xr.Dataset:
    """On the whole cluster if its workers see this machine's temporary folder, and else on one of them."""
    executor = Executor(client)
    with tempfile.NamedTemporaryFile(prefix="dswitch-") as mark:
        answers = executor.on_every_worker(partial(Path.exists, Path(mark.name)))
    if False in answers.values():
        result: xr.Dataset = executor.call(_on_this_worker, plan, executor.resources.threads)
        return result
    return execute(plan, None, client, overwrite=False, progress=progress)


def _on_this_worker(plan: Plan, threads: int) -> xr.Dataset:
    with dask.config.set(num_workers=threads):
        return execute(plan, None, None, overwrite=False, progress=False)
