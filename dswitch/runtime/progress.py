"""Showing how far the work has got."""

import math
import sys
import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

_QUIET_SECONDS = 2.0  # work that ends sooner shows no bar
_QUIET_STAGE_SECONDS = 0.5  # nor does a stage that ends sooner, so that short ones do not flicker
_TERMINAL_SECONDS, _LOG_SECONDS = 0.2, 10.0  # between updates


class Progress:
    """A bar on standard error, which appears once the work has taken a while."""

    def __init__(self, enabled: bool) -> None:
        self._shown_from = time.monotonic() + _QUIET_SECONDS if enabled else math.inf
        self._bar: tqdm | None = None
        self._label = ""

    def show(self, label: str, done: int, total: int) -> None:
        if label != self._label:
            self.close()
            self._shown_from = max(self._shown_from, time.monotonic() + _QUIET_STAGE_SECONDS)
        self._label = label
        if self._bar is None and time.monotonic() > self._shown_from and done < total:
            from tqdm import tqdm

            pause = _TERMINAL_SECONDS if sys.stderr.isatty() else _LOG_SECONDS
            self._bar = tqdm(
                desc=label, total=total, initial=done, leave=False, mininterval=pause, file=sys.stderr
            )
        if self._bar is not None:
            self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
