"""What a plan is expected to cost on some workers. The counts are the planner's own; the rates are these."""

from collections.abc import Callable
from typing import NamedTuple

from dswitch.runtime.executor import Resources

TASK_SECONDS = 2e-3  # of the scheduler, which is one process
MESSAGE_SECONDS = 0.2e-3  # to send one array to another worker, and to receive one
BYTE_SECONDS = 1e-9  # of each worker's link: 10 Gbit/s, less its overheads
STORE_BYTE_SECONDS = 1e-9  # for one worker to read or write the store
GRAPH_SECONDS = 0.1  # to start a graph, and to record its checkpoint
_NEARLY_AS_FAST = 1.05


class StepCost(NamedTuple):
    """One step of a lattice, or one date of a tree."""

    cores: int  # that have work
    workers: int  # that have work
    tasks: float
    sent: float  # bytes between workers, or to and from the store, in all
    work: float  # seconds, on one core
    parts: dict[str, float]  # seconds by the clock, one after another, by their cause

    @property
    def seconds(self) -> float:
        return sum(self.parts.values())

    @property
    def limit(self) -> str:
        """The cause of the largest part."""
        return max(self.parts, key=self.parts.__getitem__)

    def plus(self, other: "StepCost", share: float = 1.0) -> "StepCost":
        """With a share of some other work added. The cores and workers are this one's."""
        causes = self.parts | other.parts
        return self._replace(
            tasks=self.tasks + share * other.tasks,
            sent=self.sent + share * other.sent,
            work=self.work + share * other.work,
            parts={cause: self.parts.get(cause, 0) + share * other.parts.get(cause, 0) for cause in causes},
        )


class Forecast(NamedTuple):
    """For the first lattice or tree that can be the result.

    The step has its share of checkpoints, of saving, and of the estimate of the error.
    """

    step: StepCost
    steps: int

    @property
    def seconds(self) -> float:
        return self.steps * self.step.seconds

    @property
    def speed_up(self) -> float:
        return self.step.work / self.step.seconds


def computing(seconds: float, python: float) -> dict[str, float]:
    """The parts for a worker whose threads take so long, and run Python for so long between them."""
    return {"computing": seconds} if seconds >= python else {"Python's lock": python}


def fewest_workers(forecast: Callable[[Resources], Forecast], resources: Resources) -> int:
    """About the fewest of these workers that would be nearly as fast."""
    allowed, enough = _NEARLY_AS_FAST * forecast(resources).seconds, resources.workers
    too_few = 0
    while enough - too_few > 1 + enough // 32:
        middle = (too_few + enough) // 2
        if forecast(resources._replace(workers=middle)).seconds <= allowed:
            enough = middle
        else:
            too_few = middle
    return enough
