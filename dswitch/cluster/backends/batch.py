"""Workers as Slurm or PBS jobs, through dask-jobqueue.

Its job classes are used without its cluster class, which submits in the background and so only
logs a job that the queue refuses.
"""

import asyncio
import math
import shlex
import shutil
import sys
from contextlib import ExitStack
from typing import Any

import dask.config
from dask_jobqueue.core import Job
from dask_jobqueue.pbs import PBSJob
from dask_jobqueue.slurm import SLURMJob
from distributed import Client

from dswitch.cluster import no_http
from dswitch.cluster.backends import hub, quoting
from dswitch.cluster.spec import ClusterSpec
from dswitch.cluster.waiting import Deadline, wait_for_workers
from dswitch.errors import RunError

JOBS: dict[str, type[Job]] = {"slurm": SLURMJob, "pbs": PBSJob}
# dask-jobqueue's own names. Those that could turn TLS off are left out.
OPTIONS: dict[str, type] = {
    "account": str,
    "cores": int,
    "job_directives_skip": list,
    "job_extra_directives": list,
    "job_script_prologue": list,
    "local_directory": str,
    "log_directory": str,
    "memory": str,
    "python": str,
    "queue": str,
    "walltime": str,
    **hub.OPTIONS,
}
EXTRA_OPTIONS: dict[str, dict[str, type]] = {"slurm": {}, "pbs": {"resource_spec": str}}
CANCEL_SECONDS = 60


def start(spec: ClusterSpec, cleanup: ExitStack) -> Client:
    options = _options(spec)
    submit_command = str(JOBS[spec.kind].submit_command)
    if shutil.which(submit_command) is None:
        raise RunError(f"{submit_command} is not on the PATH. Run dswitch on a host that can submit jobs.")

    deadline = Deadline(spec.wait)
    scheduler = hub.start_hub(spec, options, cleanup)
    count = math.ceil(spec.workers / options["cores"])
    jobs = Jobs([_job(spec, options, scheduler, index) for index in range(count)])
    cleanup.callback(scheduler.client.sync, jobs.cancel, callback_timeout=CANCEL_SECONDS)
    try:
        deadline.call(lambda: scheduler.client.sync(jobs.submit), submit_command)
    except RunError:
        raise
    except RuntimeError as error:
        reason = str(error).rpartition("stderr:")[2].strip() or str(error)
        raise RunError(f"{spec.path}: the queue refused the job. {reason}") from error
    logs = options["log_directory"] or "the current folder"
    advice = f"The jobs may have been queued all that time, or have failed: see their logs in {logs}."
    wait_for_workers(scheduler.client, spec.workers, deadline, advice)
    return scheduler.client


class Jobs:
    """Jobs that are cancelled together, even if their submission was interrupted."""

    def __init__(self, jobs: list[Job]) -> None:
        self._jobs = jobs
        self._cancelled = False
        self._submitting = asyncio.Lock()

    async def submit(self) -> None:
        async with self._submitting:
            for job in self._jobs:
                if not self._cancelled:
                    await job.start()

    async def cancel(self) -> None:
        self._cancelled = True
        # A job that is being submitted has no id to cancel yet.
        async with self._submitting:
            await asyncio.gather(*(job.close() for job in self._jobs))


def _options(spec: ClusterSpec) -> dict[str, Any]:
    """The file's options, over the site's dask-jobqueue configuration."""
    types = OPTIONS | EXTRA_OPTIONS[spec.kind]
    spec.check_options(types)
    spec.memory()
    options = {key: dask.config.get(f"jobqueue.{spec.kind}.{key}", None) for key in types}
    site = options["scheduler_options"] or {}
    options["scheduler_options"] = {key: site[key] for key in hub.SCHEDULER_OPTIONS if key in site}
    options.update(spec.options)
    if options["memory"] is None:
        raise spec.error('options.memory is missing. Give the memory of one job, such as "4GB".')
    if options["cores"] is None:
        options["cores"] = 1
    if options["cores"] < 1:
        raise spec.error("options.cores must be at least 1.")
    if set(options["log_directory"] or "") & set("\\\n"):
        raise spec.error(
            "options.log_directory has a backslash or a line break, which no queue takes. Rename it."
        )
    options["python"] = quoting.program(options["python"] or sys.executable)
    if options["local_directory"]:
        options["local_directory"] = quoting.folder_on_node(options["local_directory"])
    return options


def _job(spec: ClusterSpec, options: dict[str, Any], scheduler: hub.Hub, index: int) -> Job:
    """One job, not yet submitted, whose workers reach the scheduler over TLS."""
    arguments = [
        *(
            "--tls-ca-file",
            scheduler.certificate,
            "--tls-cert",
            scheduler.certificate,
            "--tls-key",
            scheduler.key,
        ),
        *("--no-dashboard", "--dashboard-address", no_http.ADDRESS, "--preload", no_http.PRELOAD),
    ]
    site_arguments = dask.config.get(f"jobqueue.{spec.kind}.worker-extra-args", None) or []
    job = JOBS[spec.kind](
        scheduler.address,
        name=f"dswitch-{index}",
        job_name="dswitch",
        processes=options["cores"],
        protocol="tls",
        worker_extra_args=[*site_arguments, *(shlex.quote(str(word)) for word in arguments)],
        **{key: options[key] for key in options.keys() - {"scheduler_options", "shared_temp_directory"}},
    )
    if options["log_directory"]:
        job.job_header = quoting.log_directives(job.job_header, options["log_directory"])
    return job
