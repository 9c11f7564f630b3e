"""`sweep`: from a problem and the keys to vary, to a table of values."""

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import xarray as xr

from dswitch import solver
from dswitch.errors import InputError
from dswitch.methods import Marginal, Markovian
from dswitch.problem.model import Problem
from dswitch.runtime.executor import Executor
from dswitch.runtime.progress import Progress
from dswitch.runtime.visibility import unseen_by_workers
from dswitch.store import publishing, reading, schema, starting
from dswitch.store.claim import Claim
from dswitch.store.failures import storage_errors
from dswitch.store.location import Location
from dswitch.store.workspace import Memory
from dswitch.sweeps.axes import read_axes
from dswitch.sweeps.cases import Cases
from dswitch.sweeps.dispatch import Dispatcher
from dswitch.sweeps.table import Table

if TYPE_CHECKING:
    from distributed import Client


def sweep(
    problem: Problem,
    over: Mapping[str, Iterable[object]],
    method: Markovian | Marginal | None = None,
    *,
    store: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    keep: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> xr.Dataset:
    """Solve a problem for every combination of some keys' values. Each case has the bits of its own `solve`.

    Args:
        problem: From `load` or `Problem`.
        over: The values of each dotted key, as in `{"parameters.heat_rate": [7, 8, 9]}`. The keys are those
            of `Problem.replace`. To label the values yourself, give a dict from label to value.
        method: By default, the problem's `[method]` table. Keys such as `method.steps` are laid over it.
        store: A path or URL for the table. An unfinished sweep there goes on, and a finished one is returned.
        client: A `distributed.Client`. By default the current one, or else this machine's cores.
        keep: Also put each case's whole result in the store. The variable `store` says where.
        overwrite: Replace whatever dswitch result the store holds.
        progress: Show a bar on standard error during long work.

    Returns:
        `initial_value` and `initial_error`, with a dimension for each key and then `regime`. A case that
        failed is NaN, and its `message` says why. `warning` has each case's warning, if it gave one.

    Raises:
        InputError: If no case is valid, as with a misspelt key, or if the store cannot be used.
        RunError: If the run fails for another reason, such as a full disk or a lost cluster.
    """
    table = Sweep(problem, over, method, store, keep, overwrite).run(client, progress)
    solver.warn_of_miss(table, stacklevel=3)
    return table


class Sweep:
    """A sweep whose keys have been checked, before any cluster is needed. The arguments are `sweep`'s."""

    def __init__(
        self,
        problem: Problem,
        over: object,
        method: Markovian | Marginal | None,
        store: object,
        keep: bool,
        overwrite: bool,
    ) -> None:
        solver.check_arguments(problem, method)
        if keep and store is None:
            raise InputError("keep: there is no store to keep the cases in. Give one with -o, or store=.")
        if method is not None:
            problem = problem.replace({"method": method.options()})
        self._location = None if store is None else Location(store)
        self._cases, self._keep, self._overwrite = Cases(problem, read_axes(over)), keep, overwrite
        self._attrs = self._cases.identity(keep)

    def finished(self) -> xr.Dataset | None:
        """The store's table, if it has this sweep's. Raises if it is damaged, or holds anything else."""
        if self._location is None:
            return None
        with storage_errors(self._location):
            is_solved = starting.survey(self._location, self._attrs, self._overwrite).solved
            return load_table(self._location) if is_solved else None

    def run(self, client: "Client | None", progress: bool) -> xr.Dataset:
        if (table := self.finished()) is not None:
            return table
        executor = Executor(client)
        with storage_errors(self._location), Progress(progress) as bar:
            if self._location is not None:
                with Claim(self._location) as claim:
                    self._run_in_store(claim, executor, bar)
                return load_table(self._location)
            answers = Table(self._cases, Memory())
            Dispatcher(self._cases, answers, executor, bar, claim=None, keep=False).run()
            return answers.dataset(self._attrs, keep=False)

    def _run_in_store(self, claim: Claim, executor: Executor, bar: Progress) -> None:
        location, attrs = claim.location, self._attrs
        found = starting.survey(location, attrs, self._overwrite)  # another run may have ended just now
        if found.solved:
            return
        if found.resumable and found.resumable.publication:
            publishing.complete(claim, found.resumable)
            return
        # Only the client writes the table, so without `keep` the workers need not see the store.
        unseen = unseen_by_workers(claim, executor)
        if unseen and self._keep:
            raise InputError(unseen)
        if not found.resumable and publishing.clear_cases(location, attrs):
            found = found._replace(has_result=False)
        workspace = starting.begin(claim, attrs, found, location.free_bytes())
        answers = Table(self._cases, workspace)
        Dispatcher(self._cases, answers, executor, bar, None if unseen else claim, self._keep).run()
        location.remove(schema.RUNNING_CASES)
        workspace.finish(answers.dataset(attrs, self._keep), fields=[])


def load_table(location: Location) -> xr.Dataset:
    """A finished sweep's table, in memory."""
    table = reading.open_result(location).compute(scheduler="sync")
    return table.assign(
        {name: text.astype(object) for name, text in table.items() if "regime" not in text.dims}
    )
