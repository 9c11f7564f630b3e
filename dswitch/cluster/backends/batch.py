"""Workers as Slurm or PBS jobs, through dask-jobqueue.

Its job classes are used without its cluster class, which submits in the background and so only
logs a job that the queue refuses.
"""

import shlex
import shutil
import sys
from contextlib import ExitStack
from functools import partial
from typing import Any

import dask.config
from dask_jobqueue.core import Job
from dask_jobqueue.pbs import PBSJob
from dask_jobqueue.slurm import SLURMJob
from distributed import Client

from dswitch.cluster import growth, no_http
from dswitch.cluster.backends import hub, queues, quoting
from dswitch.cluster.backends.jobs import Jobs, RefusalError
from dswitch.cluster.spec import ClusterSpec
from dswitch.cluster.waiting import Deadline, periodically, wait_for_workers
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


def start(spec: ClusterSpec, cleanup: ExitStack) -> Client:
    options = _options(spec)
    submit_command = str(JOBS[spec.kind].submit_command)
    if shutil.which(submit_command) is None:
        raise RunError(f"{submit_command} is not on the PATH. Run dswitch on a host that can submit jobs.")

    deadline = Deadline(spec.wait)
    scheduler = hub.start_hub(spec, options, cleanup)
    logs = options["log_directory"] or "the current folder"
    jobs = Jobs(
        scheduler.client,
        make_job=partial(_job, spec, options, scheduler),
        in_queue=queues.LISTINGS[spec.kind],
        workers_each=options["cores"] // (spec.threads or 1),
        logs=logs,
    )
    cleanup.callback(jobs.cancel)
    try:
        deadline.call(lambda: jobs.start(spec.workers), submit_command)
    except RefusalError as error:
        raise RunError(f"{spec.path}: the queue refused the job. {error}") from error
    cleanup.enter_context(periodically(jobs.keep_up))
    advice = f"The jobs may have been queued all that time, or have failed: see their logs in {logs}."
    wait_for_workers(scheduler.client, spec.workers, deadline, advice, jobs.check)
    growth.follow_demand(spec, scheduler.client, jobs.scale, cleanup)
    return scheduler.client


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
    threads = spec.threads or 1
    if options["cores"] is None:
        options["cores"] = threads
    if options["cores"] < 1:
        raise spec.error("options.cores must be at least 1.")
    if options["cores"] % threads:
        raise spec.error(
            f"options.cores is {options['cores']}, which is no multiple of threads ({threads}). "
            "It counts the cores of one job, which its workers share."
        )
    if set(options["log_directory"] or "") & set("\\\n"):
        raise spec.error(
            "options.log_directory has a backslash or a line break, which no queue takes. Rename it."
        )
    options["python"] = quoting.program(options["python"] or sys.executable)
    if options["local_directory"]:
        options["local_directory"] = quoting.folder_on_node(options["local_directory"])
    return options


def _job(spec: ClusterSpec, options: dict[str, Any], scheduler: hub.Hub, name: str) -> Job:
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
        name=name,
        job_name=queues.JOB_NAME,
        processes=options["cores"] // (spec.threads or 1),
        protocol="tls",
        worker_extra_args=[*site_arguments, *(shlex.quote(str(word)) for word in arguments)],
        **{key: options[key] for key in options.keys() - {"scheduler_options", "shared_temp_directory"}},
    )
    if options["log_directory"]:
        job.job_header = quoting.log_directives(job.job_header, options["log_directory"])
    return job
