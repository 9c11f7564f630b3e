"""The one bar of a run, on a terminal and in a log."""

import logging
import time
from types import SimpleNamespace

import pytest
from helpers import plant

import dswitch
from dswitch.runtime import progress, terminal
from dswitch.runtime.progress import Progress


def test_the_time_left_covers_the_stages_to_come(monkeypatch):
    now = 0.0
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: now))
    bar = Progress(enabled=False)
    bar.expect(5)
    bar.begin("coarse", total=10, done=2, work=1)  # resumed, so those two took no time
    assert bar.seconds_left() is None
    now = 6.0
    bar.advance(5)
    assert bar.seconds_left() == pytest.approx(5 * 2 + 4 * 20)
    now = 16.0
    bar.advance(10)
    bar.begin("fine", total=100, work=4)
    assert bar.seconds_left() == pytest.approx(4 * 20)
    now = 1e6
    assert bar.seconds_left() > 0


@pytest.mark.timeout(60)
@pytest.mark.parametrize("is_terminal", [True, False])
def test_it_redraws_only_on_a_terminal_and_keeps_logged_lines(is_terminal, monkeypatch):
    written = []
    monkeypatch.setattr(terminal, "_write", written.append)
    monkeypatch.setattr(terminal, "is_terminal", lambda: is_terminal)
    for name in ("_QUIET_SECONDS", "_REDRAW_SECONDS", "_FIRST_LINE_PAUSE", "_LONGEST_LINE_PAUSE"):
        monkeypatch.setattr(progress, name, 0.01)
    with Progress(enabled=True) as bar:
        bar.begin("dates", 4)
        bar.advance(1)
        while "left (dates: 1 of 4)" not in "".join(written):
            time.sleep(0.01)
        logging.getLogger("dswitch.runtime").info("Lost a worker.")
    shown = "".join(written)
    assert "dswitch: Lost a worker.\n" in shown
    if is_terminal:
        assert shown.count("\n") == 1 and shown.endswith("\r\x1b[K")
    else:
        assert "\r" not in shown and all(line.startswith("dswitch: ") for line in shown.splitlines())


@pytest.mark.parametrize(
    "method",
    [dswitch.Markovian(), dswitch.Marginal(paths=500), dswitch.Marginal(scheme="paper", paths=500, nodes=40)],
    ids=["lattice", "fitted", "plain"],
)
def test_every_stage_of_a_solve_goes_to_one_bar(method, monkeypatch):
    stages, begin = [], Progress.begin
    monkeypatch.setattr(Progress, "begin", lambda bar, *a: stages.append(bar) or begin(bar, *a))
    dswitch.solve(plant(), method)
    assert len(stages) > 1 and len(set(stages)) == 1
    assert stages[0].seconds_left() == pytest.approx(0, abs=1e-9)
