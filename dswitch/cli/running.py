"""Running one command, and turning the way in which it ends into a message and an exit status."""

import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from dswitch.cli import SIGNAL_STATUS
from dswitch.cli.arguments import parser, spread_settings
from dswitch.cli.signals import StopSignals
from dswitch.errors import InputError, RunError, SolverWarning
from dswitch.runtime.terminal import log_shown, print_line

FAILED, BAD_INPUT = 1, 2


def run(arguments: Sequence[str], own_process: bool) -> int:
    options, signals = parser().parse_args(spread_settings(arguments)), StopSignals(own_process)
    try:
        with warnings.catch_warnings(), signals, log_shown():
            warnings.simplefilter("always", SolverWarning)
            warnings.showwarning = _show_warning
            options.run(options)
            sys.stdout.flush()
    except BaseException as error:
        # Libraries turn an interrupt into errors of their own, so any error after a signal is the stop.
        if signals.received or isinstance(error, KeyboardInterrupt):
            resumable = options.command in ("solve", "sweep") and options.output
            _complain("stopped. Repeat the command to resume." if resumable else "stopped.", options)
            return SIGNAL_STATUS + (signals.received or signal.SIGINT)
        if isinstance(error, InputError | RunError):
            _complain(f"error: {error}", options)
            return BAD_INPUT if isinstance(error, InputError) else FAILED
        if isinstance(error, MemoryError):
            _complain("error: out of memory. Use a coarser method, fewer paths, or a cluster.", options)
            return FAILED
        if isinstance(error, BrokenPipeError):  # as under `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return FAILED
        raise
    return 0


def _complain(message: str, options: Namespace) -> None:
    if "resume" in message and getattr(options, "overwrite", False):
        message += " Leave out --overwrite then, since it starts afresh."
    print_line(message)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print_line(f"warning: {message}")
