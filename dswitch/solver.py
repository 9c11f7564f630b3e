"""From a problem to a result: choose the method, check the plan, run it, label what it wrote."""

import contextlib
import errno
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import xarray as xr

from dswitch import methods
from dswitch.errors import InputError, RunError, SolverWarning
from dswitch.marginal.plan import TreePlan
from dswitch.markovian.plan import LatticePlan
from dswitch.methods import Marginal, Markovian
from dswitch.problem import record
from dswitch.problem.model import Problem
from dswitch.process.checks import check_problem
from dswitch.process.dynamics import Dynamics
from dswitch.runtime.executor import Executor
from dswitch.runtime.run import Progress, Room, Run
from dswitch.store import reading, schema, workspace
from dswitch.store.location import Location


def solve(
    problem: Problem,
    method: Markovian | Marginal | None = None,
    *,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    overwrite: bool = False,
    progress: bool = True,
) -> xr.Dataset:
    """Solve a switching problem.

    Args:
        problem: From `load` or `Problem`.
        method: By default, the problem's `[method]` table, or the method that suits it.
        store: A path or URL for the Zarr result. If it holds an unfinished run of the same problem and
            method, that run goes on; if a finished one, that is returned. By default, memory.
        client: A `distributed.Client`. By default the current one, or else this machine's cores.
        overwrite: Replace whatever dswitch result the store holds.
        progress: Show a bar on standard error during long work.

    Returns:
        `value` and `policy` by time, regime and state, and `initial_value` and `initial_error` by regime.

    Raises:
        ValueError: For bad input, with its place, its cause and the fix.
    """
    return execute(plan(problem, method), store, client, overwrite, progress)


def plan(problem: Problem, method: methods.Method | None = None) -> LatticePlan | TreePlan:
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem: expected a Problem, and found a {type(problem).__name__}. Use dswitch.load(path)."
        )
    dynamics = Dynamics(problem)
    method = methods.from_table(problem.method, dynamics) if method is None else method
    if not isinstance(method, Markovian | Marginal):
        raise InputError(
            f"method: expected dswitch.Markovian(...) or dswitch.Marginal(...), and found {method!r}."
        )
    if method.steps and problem.decisions and method.steps % problem.decisions:
        above = problem.decisions * (method.steps // problem.decisions + 1)
        raise InputError(
            f"method.steps is {method.steps}, "
            f"which is no multiple of decisions ({problem.decisions}). Use {above}."
        )
    if method.scheme == "paper":
        dynamics = Dynamics(problem, euler=True)
    chosen = LatticePlan(dynamics, method) if isinstance(method, Markovian) else TreePlan(dynamics, method)
    check_problem(dynamics, chosen.sample)
    return chosen


def execute(
    chosen: LatticePlan | TreePlan, store: Any, client: Any, overwrite: bool, progress: bool
) -> xr.Dataset:
    location = None if store is None else Location(store)
    with storage_errors(location):
        result = finished(chosen, location, overwrite)
        if result is None:
            result = _run(chosen, location, Executor(client), overwrite, Progress(progress))
    if "warning" in result.attrs:
        warnings.warn(result.attrs["warning"], SolverWarning, stacklevel=3)
    return result


def finished(
    chosen: LatticePlan | TreePlan, location: Location | None, overwrite: bool = False
) -> xr.Dataset | None:
    """The store's result, if it has this plan's. Raises if it holds anything else."""
    found = location and workspace.existing(location, _identity(chosen), overwrite)
    return reading.open_result(location) if found and found["status"] == "complete" else None


@contextlib.contextmanager
def storage_errors(location: Location | None) -> Iterator[None]:
    """Put the failures of disks and object stores into words."""
    earlier = sys.exception()
    try:
        yield
    except Exception as error:
        # Clean-up that an interrupt breaks into may fail in its turn, as shutil.rmtree does.
        cause = error.__context__
        while cause is not None and cause is not earlier:
            if isinstance(cause, KeyboardInterrupt):
                raise cause from None
            cause = cause.__context__
        place = location or "The temporary folder"
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise RunError(
                f"{place}: the disk is full. Make room, and repeat the command to resume."
            ) from error
        if isinstance(error, OSError) or type(error).__module__.startswith(("botocore", "aiohttp")):
            fix = (
                "Check the path and its permissions"
                if location is None or location.local
                else "Check the bucket, the endpoint and the credentials"
            )
            raise InputError(f"{place} cannot be used: {error}. {fix}.") from error
        raise


def _identity(chosen: LatticePlan | TreePlan) -> dict[str, Any]:
    request = {key: value for key, value in chosen.method.options().items() if key != "checkpoint"}
    return schema.identity(record.to_json(chosen.dynamics.problem), request)


def _disk(location: Location, attrs: dict[str, Any], overwrite: bool) -> float:
    """A resumed run plans for the disk that it began with, since it has filled some of that itself."""
    resuming = workspace.existing(location, attrs, overwrite) is not None
    return max(location.free_bytes(), (resuming and location.read(workspace.FREE_DISK)) or 0)


def _run(
    chosen: LatticePlan | TreePlan,
    location: Location | None,
    executor: Executor,
    overwrite: bool,
    bar: Progress,
) -> xr.Dataset:
    attrs = _identity(chosen)
    room = Room(executor.resources, None if location is None else _disk(location, attrs, overwrite))
    chosen.check(room)
    with contextlib.ExitStack() as stack:
        stack.callback(bar.close)
        space = workspace.Memory(attrs)
        if location is not None:
            space = stack.enter_context(workspace.claimed(location, attrs, overwrite))
            if (done := finished(chosen, location)) is not None:  # by another run, just now
                return done
            if location.local:
                location.write(workspace.FREE_DISK, room.disk)
        elif executor.client is not None or chosen.needs_disk:
            space = stack.enter_context(workspace.temporary(attrs))
        if isinstance(space, workspace.Store):
            for address, error in executor.on_every_worker(space.check_access).items():
                if isinstance(error, InputError):
                    raise InputError(
                        f"{error} The worker is {address}."
                        + " Give such a store with -o, or store=." * (location is None)
                    )
        outcome = chosen.solve(Run(executor, space, room, bar))
        variables, coords = schema.small_variables(chosen.dynamics.problem, outcome)
        result = space.finish(variables, coords, outcome.fields, schema.closing(outcome))
        return result.compute(scheduler="threads") if location is None and space.durable else result
