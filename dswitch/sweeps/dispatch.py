"""Running a sweep's cases: small ones whole and side by side, and then each large one on the whole cluster.

A case's cost is not known beforehand, since refinement decides it. So each is first tried whole, on one
thread. One that outgrows that thread's memory or time is handed back, and is spread as `solve` would do it.
"""

import math
import time
from collections import Counter, deque

from dswitch import solver
from dswitch.errors import InputError
from dswitch.runtime.capacity import PROCESS_BYTES
from dswitch.runtime.connection import DeadWorkersError, LostWorkError
from dswitch.runtime.executor import Executor
from dswitch.runtime.progress import Progress
from dswitch.runtime.streams import TaskStream
from dswitch.store import schema
from dswitch.store.claim import Claim, InUseError
from dswitch.sweeps.batches import Batch, Verdict, checked_plan, solve_batch
from dswitch.sweeps.cases import Cases
from dswitch.sweeps.table import Answer, Table

_TASK_SECONDS = 0.5  # of work in one task, beside which the scheduler's few milliseconds do not count
_BATCH_GROWTH = 4  # the most by which a batch is larger than the one whose time it was sized by
_TASKS_PER_THREAD = 2  # that are sent at once, so that no thread waits for the client
_RESOURCES_SECONDS = 1.0  # between looks at how many workers there are
# How long a case may run whole. With cases enough for every thread, that is the fastest way, and the limit
# only bounds what a lost worker costs. With fewer, threads are idle meanwhile.
_SECONDS_AMONG_MANY, _SECONDS_AMONG_FEW = 600.0, 3.0


class Dispatcher:
    """Fills a table. `claim` is on the sweep's store, if there is one and the workers see it."""

    def __init__(
        self, cases: Cases, table: Table, executor: Executor, bar: Progress, claim: Claim | None, keep: bool
    ) -> None:
        self._cases, self._table, self._executor, self._bar = cases, table, executor, bar
        self._claim, self._keep = claim, keep
        self._waiting = deque(sorted(set(table.missing()) - set(table.large)))
        self._losses: Counter[int] = Counter()  # how often each case's task was lost
        self._batch_size = 1
        self._resources, self._resources_at = executor.resources, time.monotonic()
        self._count = len(self._waiting)

    def run(self) -> None:
        self._bar.begin("cases", len(self._cases), self._table.done)
        self._run_whole()
        for number in self._table.missing():
            self._table.checkpoint()
            self._spread(number)
            self._bar.advance(self._table.done)

    @property
    def _threads(self) -> int:
        if time.monotonic() - self._resources_at > _RESOURCES_SECONDS:
            self._resources, self._resources_at = self._executor.resources, time.monotonic()
        return self._resources.workers * self._resources.threads

    def _run_whole(self) -> None:
        with TaskStream(self._executor, solve_batch) as tasks:
            try:
                while self._waiting or tasks.running:
                    while self._waiting and len(tasks.running) < _TASKS_PER_THREAD * self._threads:
                        tasks.submit(self._next_batch())
                    if finished := tasks.next_finished(width=len(self._waiting) + len(tasks.running)):
                        self._receive(*finished)
                    self._table.checkpoint(only_if_due=True)
                    self._bar.advance(self._table.done)
            finally:
                for batch in tasks.running:  # on threads, this stops them at their next stretch
                    batch.seconds = 0.0

    def _next_batch(self) -> Batch:
        threads, resources = self._threads, self._resources
        # Towards the end batches shrink, so that all threads finish together.
        size = min(self._batch_size, math.ceil(len(self._waiting) / (_TASKS_PER_THREAD * threads)))
        if self._losses[self._waiting[0]]:  # alone, in case it was this one that killed the workers
            size = 1
        return Batch(
            cases=[self._cases[self._waiting.popleft()] for _ in range(size)],
            regimes=self._cases.regimes,
            memory=PROCESS_BYTES + (resources.memory - PROCESS_BYTES) / resources.threads,
            seconds=_SECONDS_AMONG_MANY if self._count > threads else _SECONDS_AMONG_FEW,
            keep_in=(self._claim.location, self._claim.token) if self._keep and self._claim else None,
        )

    def _receive(
        self, batch: Batch, result: tuple[dict[int, Answer | Verdict | str], float] | LostWorkError
    ) -> None:
        numbers = [case.number for case in batch.cases]
        if isinstance(result, LostWorkError):
            self._losses.update(numbers)
            self._waiting.extendleft(number for number in numbers if self._losses[number] == 1)
            self._table.large.extend(number for number in numbers if self._losses[number] > 1)
            return
        outcomes, seconds = result
        self._waiting.extend(number for number in numbers if number not in outcomes)
        suitable = int(_TASK_SECONDS * len(outcomes) / seconds) if seconds else math.inf
        self._batch_size = max(int(min(suitable, _BATCH_GROWTH * len(outcomes))), 1)
        for number, outcome in outcomes.items():
            if outcome is Verdict.NO_PLAN and (message := self._refusal(number)):
                self._table.enter(number, message)
            elif isinstance(outcome, Verdict):
                self._table.large.append(number)
            else:
                self._table.enter(number, outcome)

    def _refusal(self, number: int) -> str:
        """Why a case cannot be planned here either, if it cannot."""
        try:
            checked_plan(self._cases[number], self._cases.regimes)
        except InputError as error:
            return str(error)
        return ""

    def _spread(self, number: int) -> None:
        """Solve one case on the whole cluster. Its checkpoints go in the sweep's store, if they can."""
        case, store = self._cases[number], self._claim.location if self._claim else None
        folder = f"{schema.KEPT_CASES if self._keep else schema.RUNNING_CASES}/{case.name}.zarr"
        try:
            plan, doubts = checked_plan(case, self._cases.regimes)
            result = solver.run(plan, self._executor, Progress(enabled=False), store and store.inside(folder))
            self._table.enter(number, Answer.of(result).with_doubts(doubts))
        except InUseError:
            raise
        except (InputError, DeadWorkersError) as error:
            self._table.enter(number, str(error))
        self._table.checkpoint()
        if store and not self._keep:
            store.remove(folder)
