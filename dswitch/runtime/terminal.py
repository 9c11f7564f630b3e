"""Standard error: lines that stay, and below them one status line that is redrawn."""

import contextlib
import logging
import shutil
import sys
import threading
from collections.abc import Iterator

_CLEAR_LINE = "\r\x1b[K"

_lock = threading.RLock()
_status = ""


def is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def print_line(message: str) -> None:
    with _lock:
        _write(f"{_CLEAR_LINE if _status else ''}dswitch: {message}\n{_status}")


def set_status(text: str) -> None:
    """Draw the status line over the last one. An empty text removes it."""
    global _status
    with _lock:
        if text or _status:
            _status = text[: shutil.get_terminal_size().columns - 1]
            _write(_CLEAR_LINE + _status)


@contextlib.contextmanager
def log_shown() -> Iterator[None]:
    """Print what the logger "dswitch" is told, such as a worker's loss, for the length of a `with`."""
    logger = logging.getLogger("dswitch")
    if any(isinstance(handler, _Lines) for handler in logger.handlers):
        yield
        return
    handler, level = _Lines(logging.INFO), logger.level
    logger.addHandler(handler)
    logger.setLevel(level or logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print_line(record.getMessage())


def _write(text: str) -> None:
    with contextlib.suppress(OSError):  # a terminal that was closed must not break the clean-up
        print(text, end="", file=sys.stderr, flush=True)
