"""The batch jobs of a run: submitted, replaced when they end, and cancelled together."""

import asyncio
import itertools
import logging
import math
import re
import time
from collections.abc import Callable
from dataclasses import dataclass

from dask_jobqueue.core import Job
from distributed import Client

from dswitch.cluster.backends.queues import Listing
from dswitch.errors import RunError

# The queue is asked only about jobs that have no worker: soon after a change, and then ever less often.
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0  # seconds
_ABSENT_SECONDS = 90.0  # after which a job whose workers have all gone is cancelled, whatever the queue says
_MOST_FALSE_STARTS = 3  # in a row for each job, after which something is wrong with them all
_CANCEL_SECONDS = 60

_log = logging.getLogger(__name__)


class RefusalError(RunError):
    """The queue did not take a job. The message is the queue's own."""


@dataclass
class _Submitted:
    job: Job
    last_seen: float | None = None  # when it last had a worker


class Jobs:
    """Enough jobs for a number of workers.

    Args:
        client: Of the scheduler that the workers join. Jobs are submitted on its event loop.
        make_job: A job, not yet submitted, whose workers' names start with the given one.
        in_queue: Asks the queue which jobs have not ended.
        workers_each: The workers of one job.
        logs: Where the jobs' logs go, for messages.
    """

    def __init__(
        self, client: Client, make_job: Callable[[str], Job], in_queue: Listing, workers_each: int, logs: str
    ) -> None:
        self._client, self._make_job, self._in_queue = client, make_job, in_queue
        self._workers_each, self._logs = workers_each, logs
        self._jobs: dict[str, _Submitted] = {}  # by name
        self._working: set[str] = set()  # the names of those that had workers at the last look
        self._numbers = itertools.count()
        self._wanted = self._false_starts = 0
        self._cancelled = False
        self._submitting = asyncio.Lock()
        self._pause, self._next_try = _FIRST_PAUSE, -math.inf

    def start(self, workers: int) -> None:
        self.scale(workers)
        self._client.sync(self._submit_missing)

    def scale(self, workers: int) -> None:
        self._wanted = math.ceil(workers / self._workers_each)
        self._hurry()

    def keep_up(self) -> None:
        """Replace the jobs that have ended, as at their walltime or by pre-emption. Call it now and then."""
        absent = self._note_workers()
        if time.monotonic() < self._next_try:
            return
        self._next_try = time.monotonic() + self._pause
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        self._forget_ended(absent)
        if self._false_starts < _MOST_FALSE_STARTS * self._wanted:
            try:
                self._client.sync(self._submit_missing)
            except RefusalError as error:
                _log.info("The queue refused a job, which is tried again later. %s", error)

    def check(self) -> None:
        """Raise if every job has ended without starting a worker, time after time."""
        if not self._jobs and self._false_starts >= _MOST_FALSE_STARTS * self._wanted:
            raise RunError(
                f"{self._false_starts} jobs in a row ended before their workers joined. "
                f"See their logs in {self._logs}, and check that the nodes can reach this host."
            )

    def cancel(self) -> None:
        self._cancelled = True
        self._client.sync(self._cancel_all, callback_timeout=_CANCEL_SECONDS)

    def _hurry(self) -> None:
        self._pause, self._next_try = _FIRST_PAUSE, -math.inf

    def _note_workers(self) -> dict[str, _Submitted]:
        """Record which jobs have workers now, and return the others."""
        workers = self._client.scheduler_info(n_workers=-1)["workers"].values()
        # A job's workers are called dswitch-7, or dswitch-7-0, dswitch-7-1 and so on.
        working = {re.sub(r"^(dswitch-\d+)-\d+$", r"\1", str(worker["name"])) for worker in workers}
        absent = {}
        for name, submitted in dict(self._jobs).items():
            if name not in working:
                absent[name] = submitted
                continue
            if submitted.last_seen is None:
                self._false_starts = 0
            submitted.last_seen = time.monotonic()
        if working != self._working:
            self._working = working
            self._hurry()
        return absent

    def _forget_ended(self, absent: dict[str, _Submitted]) -> None:
        queued = self._in_queue([submitted.job.job_id for submitted in absent.values()]) if absent else None
        for name, submitted in absent.items():
            job, last_seen = submitted.job, submitted.last_seen
            has_ended = queued is not None and job.job_id not in queued
            is_stuck = last_seen is not None and time.monotonic() - last_seen > _ABSENT_SECONDS
            if not (has_ended or is_stuck):
                continue
            self._client.sync(job.close)  # in case the queue would run it again
            del self._jobs[name]
            if last_seen is None:
                self._false_starts += 1
                _log.info("Job %s ended before its workers joined. Its log is in %s.", job.job_id, self._logs)
            else:
                _log.info("Job %s has ended, and another takes its place.", job.job_id)

    async def _submit_missing(self) -> None:
        async with self._submitting:
            while len(self._jobs) < self._wanted and not self._cancelled:
                job = self._make_job(name := f"dswitch-{next(self._numbers)}")
                try:
                    await job.start()
                except RuntimeError as error:
                    raise RefusalError(str(error).rpartition("stderr:")[2].strip() or str(error)) from error
                self._jobs[name] = _Submitted(job)

    async def _cancel_all(self) -> None:
        async with self._submitting:  # a job that is being submitted has no id to cancel yet
            await asyncio.gather(*(submitted.job.close() for submitted in list(self._jobs.values())))
