"""Waiting out a storage outage: which faults may pass, and how long a request is repeated."""

import contextlib
import errno
import logging
import math
import os
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from dswitch.errors import InputError

Answer = TypeVar("Answer")

WAIT_VARIABLE = "DSWITCH_STORAGE_WAIT"
_USUAL_WAIT = 300.0  # seconds
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 2.0  # seconds between tries
_QUIET_SECONDS = 3.0  # an outage that is shorter than this is not mentioned
_REMINDER_SECONDS = 60.0
_UNWINDING_SECONDS = 1.0  # after `abandon`, in which the failed run's other threads may still start requests

# What NFS, Lustre and FUSE mounts give while their server is away, or has just replaced a file.
_PASSING_NAMES = (
    *("ESTALE", "EIO", "EREMOTEIO", "EAGAIN", "EBUSY", "ETIMEDOUT", "ENOTCONN", "ESHUTDOWN", "ECOMM"),
    *("ECONNRESET", "ECONNREFUSED", "ECONNABORTED", "EHOSTDOWN", "EHOSTUNREACH", "ENETDOWN", "ENETUNREACH"),
)
_PASSING_ERRNOS = {getattr(errno, name) for name in _PASSING_NAMES if hasattr(errno, name)}
_PASSING_HTTP_STATUSES = {408, 429, 500, 502, 503, 504}
# By name, since botocore and aiohttp need not be installed.
_PASSING_CLASSES = {
    *("ConnectionError", "TimeoutError", "HTTPClientError", "ClientConnectionError", "ClientPayloadError"),
    *("IncompleteRead", "IncompleteReadError", "ResponseParserError", "CommClosedError"),
}

_log = logging.getLogger(__name__)
_abandoned_at = -math.inf
_mentioned_at = -math.inf


class OutageError(OSError):
    """A store that has not worked for as long as a run waits."""


def allowed_wait() -> float:
    """The seconds for which the user lets an outage last."""
    text = os.environ.get(WAIT_VARIABLE)
    try:
        seconds = float(text) if text else _USUAL_WAIT
    except ValueError:
        seconds = math.nan
    if not seconds >= 0:
        raise InputError(f"{WAIT_VARIABLE}: expected a number of seconds, such as 600, and found {text!r}.")
    return seconds


def patiently(request: Callable[[], Answer], seconds: float, place: object) -> Answer:
    """Make a request that is safe to repeat, again and again while it meets a fault that may pass."""
    began, pause = time.monotonic(), _FIRST_PAUSE
    while True:
        try:
            return request()
        except OSError as error:
            if not may_pass(error):
                raise
            waited, reason = time.monotonic() - began, str(error).rstrip(".") or type(error).__name__
            if waited >= seconds or began < _abandoned_at + _UNWINDING_SECONDS:
                if waited >= seconds > 0:
                    abandon()
                raise OutageError(reason) from error
            if waited > _QUIET_SECONDS:
                mention(place, reason, seconds)
        time.sleep(min(pause, seconds - waited))
        pause = min(2 * pause, _LONGEST_PAUSE)


def abandon() -> None:
    """Make this process's waiting requests give up, so that a run that is ending does not wait for them."""
    global _abandoned_at
    _abandoned_at = time.monotonic()


@contextlib.contextmanager
def abandoned_on_interrupt() -> Iterator[None]:
    """For a block that waits for other threads, which Ctrl-C does not reach."""
    try:
        yield
    except KeyboardInterrupt:
        abandon()
        raise


def mention(place: object, reason: object, seconds: float) -> None:
    """Log an outage, though only once for all the threads that meet it."""
    global _mentioned_at
    if time.monotonic() - _mentioned_at > _REMINDER_SECONDS:
        _mentioned_at = time.monotonic()
        _log.info(
            "%s is not answering (%s). Each request is repeated for up to %g s.", place, reason, seconds
        )


def may_pass(error: OSError) -> bool:
    """Whether the same request may work later. A refusal or a full disk will not mend itself."""
    if isinstance(error, OutageError):
        return False
    cause = error.__cause__ or error
    response = getattr(cause, "response", None)
    if isinstance(response, dict):  # s3fs gives EIO for any answer that it does not know
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode") in _PASSING_HTTP_STATUSES
    return error.errno in _PASSING_ERRNOS or any(
        kind.__name__ in _PASSING_CLASSES for kind in type(cause).__mro__
    )
