"""The `dswitch` command. Results go to standard output, and everything else to standard error."""

import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any

from dswitch.cli.arguments import parser, spread_settings
from dswitch.errors import InputError, RunError, SolverWarning


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which a batch queue sends first, unwinds as Ctrl-C does."""


def main(arguments: Sequence[str] | None = None) -> int:
    if arguments is None:
        gc.freeze()  # the libraries' objects, which each full collection and the exit would go through
    options = parser().parse_args(spread_settings(sys.argv[1:] if arguments is None else arguments))
    in_main = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, _terminate) if in_main else None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", SolverWarning)
            warnings.showwarning = _show
            options.run(options)
            sys.stdout.flush()
    except (InputError, RunError) as error:
        _complain(f"error: {error}", options)
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        print(
            "dswitch: error: out of memory. Use a coarser method, fewer paths, or a cluster.", file=sys.stderr
        )
        return 1
    except KeyboardInterrupt as interrupt:
        resumable = options.command == "solve" and options.output
        _complain("stopped." + " Repeat the command to resume." * bool(resumable), options)
        return 128 + (signal.SIGTERM if isinstance(interrupt, _Terminated) else signal.SIGINT)
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    finally:
        if before is not None:
            signal.signal(signal.SIGTERM, before)
    return 0


def _complain(message: str, options: Any) -> None:
    if "resume" in message and getattr(options, "overwrite", False):
        message += " Leave out --overwrite then, since it starts afresh."
    print(f"dswitch: {message}", file=sys.stderr)


def _terminate(*_: Any) -> None:
    raise _Terminated


def _show(message: Any, *_: Any, **__: Any) -> None:
    print(f"dswitch: warning: {message}", file=sys.stderr)
