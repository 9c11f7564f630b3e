"""What the benchmarks share: timing, and the lines of their report."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple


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


def seconds(span: float) -> str:
    return f"{span:.3g} s" if span >= 0.9995 else f"{span * 1e3:.3g} ms"
