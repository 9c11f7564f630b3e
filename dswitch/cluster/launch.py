"""From the command line's choice of cluster to a Dask client.

`distributed` is slow to import, so nothing here loads it until a cluster is asked for.
"""

from __future__ import annotations

import importlib
import importlib.util
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from dswitch.cluster.spec import KINDS, ClusterSpec, read_spec, require_back_end
from dswitch.errors import InputError, RunError
from dswitch.runtime.executor import Resources

if TYPE_CHECKING:
    from distributed import Client


@contextmanager
def connect(
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: str | None = None,
    tls_ca: str | None = None,
    tls_cert: str | None = None,
    tls_key: str | None = None,
    dashboard: bool = False,
) -> Iterator[Client | None]:
    """A client for the chosen cluster, or None if none is chosen.

    `workers` starts that many processes on this machine, and `cluster` starts what a cluster file
    describes. Both are shut down however the block ends. `scheduler` is the address or scheduler
    file of a running cluster, which is left running; the `tls_*` files go with it. `dashboard` serves
    Dask's dashboard; with no other choice, one worker process then has all of this machine's cores.
    """
    choices = {"--workers": workers, "--scheduler": scheduler, "--cluster": cluster}
    chosen = [flag for flag, value in choices.items() if value is not None]
    if len(chosen) > 1:
        raise InputError(f"{' and '.join(chosen)} each choose where to run. Give only one of them.")
    if scheduler is None and (tls_ca or tls_cert or tls_key):
        raise InputError(
            "--tls-ca, --tls-cert and --tls-key go with --scheduler. "
            "A cluster that dswitch starts needs no keys from you."
        )
    if workers is not None and workers < 1:
        raise InputError(f"--workers must be at least 1, not {workers}.")
    if dashboard and scheduler is not None:
        raise InputError(
            "--dashboard is for a cluster that dswitch starts. A running scheduler serves its own, "
            "at the address that `dask scheduler --dashboard-address` was given."
        )

    if scheduler is not None:
        from dswitch.cluster.attach import attach

        with attach(scheduler, tls_ca, tls_cert, tls_key) as client:
            yield client
    elif cluster is not None:
        with _running(read_spec(Path(cluster)), dashboard) as client:
            yield client
    elif workers is not None:
        with _running(ClusterSpec("local", workers), dashboard) as client:
            yield client
    elif dashboard:
        with _running(ClusterSpec("local", 1, threads=Resources.local().threads), dashboard) as client:
            yield client
    else:
        yield None


def _import_back_end(kind: str) -> ModuleType:
    on_interrupt = signal.getsignal(signal.SIGINT)
    module = importlib.import_module(f"dswitch.cluster.backends.{KINDS[kind].module}")
    # Importing dask-jobqueue makes Ctrl-C exit with status 0, as if the run had succeeded.
    if signal.getsignal(signal.SIGINT) is not on_interrupt:
        signal.signal(signal.SIGINT, on_interrupt)
    return module


@contextmanager
def _running(spec: ClusterSpec, dashboard: bool) -> Iterator[Client]:
    """Start a cluster through its back end, and stop it however the block ends."""
    require_back_end(spec)
    if dashboard and spec.dashboard is None:
        spec = replace(spec, dashboard=0)
    if spec.dashboard is not None and spec.kind != "gateway" and not importlib.util.find_spec("bokeh"):
        raise InputError(
            "The dashboard needs bokeh, which this Python lacks. "
            'Run `pip install ".[dashboard]"` in a clone of dswitch, or `pip install bokeh`.'
        )
    from distributed.scheduler import NoWorkerError

    from dswitch.cluster import frozen
    from dswitch.runtime.connection import Connection

    back_end = _import_back_end(spec.kind)
    with ExitStack() as cleanup:
        try:
            client = back_end.start(spec, cleanup)
            Connection(client)  # which checks that the scheduler has dswitch
            client.run_on_scheduler(frozen.start_removing)
        except (InputError, RunError):
            raise
        except Exception as error:  # Each back end's library has exceptions of its own.
            reason = str(error) or type(error).__name__
            raise RunError(f"The {spec.kind} cluster did not start: {reason}") from error
        try:
            yield client
        except NoWorkerError as error:
            raise RunError(
                f"The {spec.kind} cluster has had no workers for {spec.wait:g} s. They may have reached "
                "a limit on time or memory. With a store, repeating the command resumes the run."
            ) from error
