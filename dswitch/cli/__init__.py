"""The `dswitch` command. Results go to standard output, and everything else to standard error.

This module imports almost nothing, so that Ctrl-C is handled from the first moment.
"""

import gc
import os
import signal
import sys

SIGNAL_STATUS = 128  # a command that a signal stops exits with this plus the signal's number


def main(arguments: list[str] | None = None) -> int:
    """Run a command, and return its exit status. With no `arguments`, this process is the command's own."""
    if arguments is not None:
        from dswitch.cli.running import run

        return run(arguments, own_process=False)

    # Before the command's work and after it there is nothing to clean up.
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _exit_at_once)
    from dswitch.cli.running import run

    gc.freeze()  # the libraries' objects, which each full collection and the exit would go through
    return run(sys.argv[1:], own_process=True)


def _exit_at_once(number: int, _frame: object) -> None:
    os._exit(SIGNAL_STATUS + number)
