"""Solving a few cases whole, one after another, within one task."""

import enum
import time
from dataclasses import dataclass

from dswitch import solver
from dswitch.errors import InputError, RunError
from dswitch.runtime.capacity import OutgrownError
from dswitch.runtime.executor import Executor
from dswitch.runtime.plan import Plan
from dswitch.runtime.progress import Progress
from dswitch.store import schema
from dswitch.store.claim import InUseError, holds
from dswitch.store.location import Location
from dswitch.sweeps.cases import Case
from dswitch.sweeps.table import Answer

_LONGEST_SECONDS = 5.0  # after which a task starts no further case, and hands the rest back


class Verdict(enum.Enum):
    """Why a task gave a case no answer."""

    TOO_LARGE = enum.auto()  # it should be spread over the cluster
    NO_PLAN = enum.auto()  # it is bad input, or it needs a file that only the client has


@dataclass
class Batch:
    """One task's work.

    Attributes:
        cases: In the order in which they are solved.
        regimes: The names that each case's regimes must have.
        memory: The bytes that the task may use, with the process's own.
        seconds: After which a case counts as too large.
        keep_in: The sweep's store and its claim's token, if each case's whole result is kept.
    """

    cases: list[Case]
    regimes: list[str]
    memory: float
    seconds: float
    keep_in: tuple[Location, str] | None


def solve_batch(batch: Batch) -> tuple[dict[int, Answer | Verdict | str], float]:
    """The outcomes of the cases that there was time for, by number, and the seconds that they took."""
    began, outcomes = time.monotonic(), {}
    for case in batch.cases:
        outcomes[case.number] = _solve_whole(case, batch)
        if time.monotonic() - began > min(_LONGEST_SECONDS, batch.seconds):
            break
    return outcomes, time.monotonic() - began


def checked_plan(case: Case, regimes: list[str]) -> tuple[Plan, list[str]]:
    """`Case.plan`, for a case that fits in the table."""
    plan, doubts = case.plan()
    if (own := plan.dynamics.problem.regime_names) != regimes:
        raise InputError(f"regime: this case has {own}, and the table {regimes}. Sweep it by itself.")
    return plan, doubts


def _solve_whole(case: Case, batch: Batch) -> Answer | Verdict | str:
    """A text is the message with which the case failed."""
    try:
        plan, doubts = checked_plan(case, batch.regimes)
    except InputError:
        return Verdict.NO_PLAN
    try:
        return _answer(case, plan, batch).with_doubts(doubts)
    except (OutgrownError, MemoryError, InUseError):  # the last from a lost task that is still running
        return Verdict.TOO_LARGE
    except InputError as error:
        return str(error)


def _answer(case: Case, plan: Plan, batch: Batch) -> Answer:
    executor, stopwatch = Executor.in_this_thread(batch.memory), _Stopwatch(batch)
    if batch.keep_in is not None:
        location = _kept_at(case, *batch.keep_in)
        return Answer.of(solver.run(plan, executor, stopwatch, location, overwrite=True))
    if plan.needs_disk:
        return Answer.of(solver.run(plan, executor, stopwatch))
    outcome = solver.run_in_memory(plan, executor, stopwatch)
    return Answer(outcome.value.tolist(), outcome.error.tolist(), outcome.warning)


def _kept_at(case: Case, store: Location, token: str) -> Location:
    if not holds(store, token):
        raise RunError(
            f"{store}: a worker does not see this sweep's store at {store.url}. Either another run has "
            "taken it over, or it is not on a file system that every worker mounts at the same path."
        )
    return store.inside(f"{schema.KEPT_CASES}/{case.name}.zarr")


class _Stopwatch(Progress):
    """In place of a bar: it stops a case that has had its time, at the start of its next stretch."""

    def __init__(self, batch: Batch) -> None:
        super().__init__(enabled=False)
        self._batch, self._started, self._total = batch, time.monotonic(), 0

    def begin(self, label: str, total: int, done: int = 0, work: float = 1.0) -> None:
        self._total = total
        self.advance(done)

    def advance(self, done: int) -> None:
        if done < self._total and time.monotonic() - self._started > self._batch.seconds:
            raise OutgrownError
