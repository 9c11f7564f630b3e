"""What the benchmarks share: timing, and the lines of their report."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from dswitch.runtime.capacity import format_bytes


class Line(NamedTuple):
    """One target: `ratio` should be at least `target`, or with `most`, at most that."""

    case: str
    detail: str
    ratio: float
    target: float
    most: bool = False

    def __str__(self) -> str:
        met = self.ratio <= self.target if self.most else self.ratio >= self.target
        goal = f"{'≤' if self.most else '≥'} {self.target:g}"
        ratio = f"{self.ratio:.4g}" if 1 < self.ratio < 1.02 else f"{self.ratio:.3g}"
        return f"| {self.case} | {self.detail} | {ratio} | {goal} | {'met' if met else '**missed**'} |"


def best_times(*functions: Callable[[], Any], repeats: int = 9) -> list[float]:
    """The shortest warm call of each. They take turns, so that a busy spell of the machine hits all alike."""
    times = [[duration(function) for function in functions] for _ in range(repeats + 1)]
    return [min(column) for column in zip(*times[1:], strict=True)]


def duration(function: Callable[[], Any]) -> float:
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def peak_memory() -> int:
    """Of this process's resident memory, on Linux."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def in_fresh_process(statement: str, warm_up: str = "") -> tuple[float, float]:
    """The time of one statement on one core, and the peak memory of its process."""
    script = f"""
import dask, dswitch, standard
from benchmarks.timing import duration, peak_memory
dask.config.set(scheduler="sync")
{warm_up}
print(duration(lambda: {statement}), peak_memory())
"""
    span, peak = subprocess.check_output(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[1]
    ).split()
    return float(span), float(peak)


def tenfold(case: str, few: tuple[float, float], many: tuple[float, float]) -> Iterator[Line]:
    """From `in_fresh_process` on some paths, and on ten times as many."""
    yield Line(
        f"{case}: time", f"{seconds(few[0])}, then {seconds(many[0])}", many[0] / few[0], 11, most=True
    )
    detail = f"{format_bytes(few[1])}, then {format_bytes(many[1])}"
    yield Line(f"{case}: peak memory", detail, many[1] / few[1], 1.2, most=True)


def seconds(span: float) -> str:
    return f"{span:.3g} s" if span >= 0.9995 else f"{span * 1e3:.3g} ms"
