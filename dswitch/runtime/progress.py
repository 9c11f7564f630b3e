"""One progress bar for a whole run, or plain lines where there is no terminal."""

import contextlib
import threading
import time
from dataclasses import dataclass, replace

from dswitch.runtime import terminal

_QUIET_SECONDS = 2.0  # work that ends sooner shows nothing
_REDRAW_SECONDS = 0.5
# Seconds between plain lines. Each pause is twice the last.
_FIRST_LINE_PAUSE, _LONGEST_LINE_PAUSE = 5.0, 60.0
_BAR_WIDTH = 20
_ALMOST_ALL = 0.99  # the most that is shown while the run goes on


@dataclass(frozen=True)
class _Stage:
    label: str
    total: int
    work: float
    done: int
    seen_at: float  # when `done` last changed


class Progress:
    """Shown on standard error for the length of a `with`, together with what the run logs.

    A run goes in stages, whose *work* is in any one unit. The time left is the work that is known to be left,
    at the latest speed. Refinement may add a finer stage that nobody foresaw, and the bar then falls back.
    """

    def __init__(self, enabled: bool) -> None:
        self._enabled, self._began = enabled, time.monotonic()
        self._stage = self._stage_at_start = _Stage(
            "starting", total=1, work=0.0, done=0, seen_at=self._began
        )
        self._expected = 0.0  # work that is known to come after the present stage
        self._seconds_per_work: float | None = None
        self._cleanup = contextlib.ExitStack()

    def __enter__(self) -> "Progress":
        if self._enabled:
            self._cleanup.enter_context(terminal.log_shown())
            ended = threading.Event()
            drawing = threading.Thread(target=self._draw, args=(ended,), daemon=True)
            drawing.start()
            self._cleanup.callback(drawing.join)
            self._cleanup.callback(ended.set)
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def expect(self, work: float) -> None:
        """Say that the stages to come have at least this much work between them."""
        self._expected = work

    def begin(self, label: str, total: int, done: int = 0, work: float = 1.0) -> None:
        """Start a stage of `total` equal parts, of which an earlier run may have done some."""
        self._expected = max(self._expected - work, 0.0)
        self._stage = self._stage_at_start = _Stage(label, max(total, 1), work, done, time.monotonic())

    def advance(self, done: int) -> None:
        """Say how many of the stage's parts are done."""
        if done > self._stage.done:
            start, now = self._stage_at_start, time.monotonic()
            self._seconds_per_work = (now - start.seen_at) / (start.work * (done - start.done) / start.total)
            self._stage = replace(self._stage, done=done, seen_at=now)

    def seconds_left(self) -> float | None:
        """None until some part has been timed."""
        stage = self._stage
        if self._seconds_per_work is None:
            return None
        part = self._seconds_per_work * stage.work / stage.total
        # The count runs down between checkpoints, but not to nothing while one is overdue.
        spent = min(time.monotonic() - stage.seen_at, part * (stage.total - stage.done) / 2)
        return part * (stage.total - stage.done) + self._seconds_per_work * self._expected - spent

    def _draw(self, ended: threading.Event) -> None:
        pause, line_pause = _QUIET_SECONDS, _FIRST_LINE_PAUSE
        while not ended.wait(pause):
            share, text = self._state()
            if terminal.is_terminal():
                terminal.set_status(f"[{'#' * round(share * _BAR_WIDTH):<{_BAR_WIDTH}}] {text}")
                pause = _REDRAW_SECONDS
            else:
                terminal.print_line(text)
                pause, line_pause = line_pause, min(2 * line_pause, _LONGEST_LINE_PAUSE)
        terminal.set_status("")

    def _state(self) -> tuple[float, str]:
        """The share of the run's time that has passed, and a line like "40% after 0:08, 0:12 left"."""
        stage, left, spent = self._stage, self.seconds_left(), time.monotonic() - self._began
        where = f"{stage.label}: {stage.done} of {stage.total}" if stage.work else stage.label
        if left is None:
            return 0.0, f"0% after {_clock(spent)} ({where})"
        share = min(spent / (spent + left), _ALMOST_ALL)
        return share, f"{share:.0%} after {_clock(spent)}, {_clock(left)} left ({where})"


def _clock(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{seconds:02}" if hours else f"{minutes}:{seconds:02}"
