"""From a problem to a result: choose the method, check the plan, run it, label what it wrote."""

import os
import warnings
from typing import TYPE_CHECKING

import xarray as xr

from dswitch import methods
from dswitch.errors import InputError, SolverWarning
from dswitch.methods import Marginal, Markovian
from dswitch.problem import record
from dswitch.problem.model import Problem
from dswitch.process.checks import check_problem
from dswitch.process.dynamics import Dynamics
from dswitch.runtime.capacity import Capacity
from dswitch.runtime.executor import Executor
from dswitch.runtime.plan import Plan
from dswitch.runtime.progress import Progress
from dswitch.runtime.run import Run
from dswitch.runtime.temporary import temporary_store
from dswitch.runtime.visibility import self_contained, unseen_by_workers
from dswitch.schemes import make_plan
from dswitch.store import publishing, reading, schema, starting
from dswitch.store.claim import Claim
from dswitch.store.failures import storage_errors
from dswitch.store.location import Location
from dswitch.store.workspace import Memory

if TYPE_CHECKING:
    from distributed import Client


def solve(
    problem: Problem,
    method: Markovian | Marginal | None = None,
    *,
    store: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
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
        overwrite: Replace whatever dswitch result the store holds. It stays until the new one is ready.
        progress: Show a bar on standard error during long work.

    Returns:
        `value` and `policy` by time, regime and state, and `initial_value` and `initial_error` by regime.
        With a stock, the first two are by its level too, and `move` and `intrinsic_value` are added.

    Raises:
        InputError: For bad input or a damaged store, with its place, its cause and the fix.
        RunError: If the run fails for another reason, such as a full disk or a lost cluster.
    """
    return execute(plan(problem, method), store, client, overwrite, progress)


def plan(problem: Problem, method: methods.Method | None = None) -> Plan:
    """Choose the method and its first sizes, and check the problem on a sample of points."""
    chosen, doubts = plan_with_doubts(problem, method)
    for doubt in doubts:
        warnings.warn(doubt, SolverWarning, stacklevel=3)
    return chosen


def plan_with_doubts(problem: Problem, method: methods.Method | None = None) -> tuple[Plan, list[str]]:
    """`plan`, with its warnings returned and not given."""
    check_arguments(problem, method)
    dynamics = Dynamics(problem)
    method = methods.from_table(problem.method, dynamics) if method is None else method
    assert isinstance(method, Markovian | Marginal)
    if method.steps and problem.decisions and method.steps % problem.decisions:
        above = problem.decisions * (method.steps // problem.decisions + 1)
        raise InputError(
            f"method.steps is {method.steps}, "
            f"which is no multiple of decisions ({problem.decisions}). Use {above}."
        )
    chosen = make_plan(dynamics, method)
    return chosen, check_problem(chosen.dynamics, chosen.sample)


def check_arguments(problem: object, method: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem: expected a Problem, and found a {type(problem).__name__}. Use dswitch.load(path)."
        )
    if not isinstance(method, Markovian | Marginal | None):
        raise InputError(
            f"method: expected dswitch.Markovian(...) or dswitch.Marginal(...), and found {method!r}."
        )


def execute(
    chosen: Plan, store: object, client: "Client | None", overwrite: bool, progress: bool
) -> xr.Dataset:
    """Carry out a plan, unless the store holds its result already. The other arguments are `solve`'s."""
    location = None if store is None else Location(store)
    with storage_errors(location):
        result = finished(chosen, location, overwrite)
        if result is None:
            with Progress(progress) as bar:
                result = run(chosen, Executor(client), bar, location, overwrite)
    warn_of_miss(result)
    return result


def run(
    chosen: Plan, executor: Executor, bar: Progress, location: Location | None = None, overwrite: bool = False
) -> xr.Dataset:
    """Carry out a plan, into a store or else into memory. The storage's faults are left as OSErrors."""
    attrs = _identity(chosen)
    if chosen.method.options().get("tree"):  # the one kind of plan that reads another store
        chosen = self_contained(chosen, executor)
    if location is None:
        return _run_without_store(chosen, attrs, executor, bar)
    return _run_in_store(chosen, attrs, executor, bar, location, overwrite)


def run_in_memory(chosen: Plan, executor: Executor, bar: Progress) -> schema.Outcome:
    """Only the numbers, with no dataset made of them. For a plan that runs on threads and needs no disk."""
    capacity = Capacity(executor.resources, None)
    chosen.check(capacity)
    return chosen.solve(Run(executor, Memory(), capacity, bar))


def finished(chosen: Plan, location: Location | None, overwrite: bool = False) -> xr.Dataset | None:
    """The store's result, if it has this plan's. Raises if it is damaged, or holds anything else."""
    if location is None:
        return None
    with storage_errors(location):
        found = starting.survey(location, _identity(chosen), overwrite)
    return reading.open_result(location) if found.solved else None


def warn_of_miss(result: xr.Dataset, stacklevel: int = 4) -> None:
    """Repeat the warning that a result carries, on behalf of the caller of `solve`."""
    if "warning" in result.attrs:
        warnings.warn(result.attrs["warning"], SolverWarning, stacklevel=stacklevel)


def _identity(chosen: Plan) -> schema.Json:
    """The attributes that tell one run from another. How often it checkpoints changes no result."""
    request = {key: value for key, value in chosen.method.options().items() if key != "checkpoint"}
    return schema.identity(record.to_json(chosen.dynamics.problem), request)


def _run_without_store(chosen: Plan, attrs: schema.Json, executor: Executor, bar: Progress) -> xr.Dataset:
    if executor.connection is None and not chosen.needs_disk:
        capacity = Capacity(executor.resources, None)
        chosen.check(capacity)
        return _solve(chosen, Run(executor, Memory(), capacity, bar), attrs)
    with temporary_store(chosen, executor) as (claim, capacity):
        store = starting.begin(claim, attrs, starting.Survey(), claim.location.free_bytes())
        return _solve(chosen, Run(executor, store, capacity, bar), attrs).compute(scheduler="threads")


def _run_in_store(
    chosen: Plan, attrs: schema.Json, executor: Executor, bar: Progress, location: Location, overwrite: bool
) -> xr.Dataset:
    """Everything that could refuse the run comes before `starting.begin`, the first step that deletes."""
    free_disk = location.free_bytes()
    if earlier := starting.survey(location, attrs, overwrite).resumable:
        free_disk = max(free_disk, earlier.free_disk)  # the run has filled some of the disk itself
    capacity = Capacity(executor.resources, free_disk)
    chosen.check(capacity)
    with Claim(location) as claim:
        found = starting.survey(location, attrs, overwrite)  # another run may have ended just now
        if found.solved:
            return reading.open_result(location)
        if found.resumable and found.resumable.publication:
            publishing.complete(claim, found.resumable)
            return reading.open_result(location)
        if unseen := unseen_by_workers(claim, executor):
            raise InputError(unseen)
        store = starting.begin(claim, attrs, found, free_disk)
        try:
            return _solve(chosen, Run(executor, store, capacity, bar), attrs)
        except InputError:
            if found.has_result and not store.progress:  # there is nothing to resume: leave no trace
                claim.check()
                publishing.clear_work(location)
            raise


def _solve(chosen: Plan, run: Run, attrs: schema.Json) -> xr.Dataset:
    run.executor.workspace = run.workspace
    try:
        outcome = chosen.solve(run)
    finally:
        run.executor.workspace = Memory()  # a sweep uses the executor again, once this store has gone
    small = schema.small_variables(chosen.dynamics.problem, outcome, attrs)
    return run.workspace.finish(small, outcome.fields)
