"""What a plan is expected to cost on some workers. The counts are the planner's own; the rates are these."""

from typing import NamedTuple

TASK_SECONDS = 2e-3  # of the scheduler, which is one process
MESSAGE_SECONDS = 0.4e-3  # to send one array to another worker, and to receive one
BYTE_SECONDS = 1e-9  # of each worker's link: 10 Gbit/s, less its overheads
STORE_BYTE_SECONDS = 2e-9  # for one worker to read or write the store
GRAPH_SECONDS = 0.1  # to start a graph, and to record its checkpoint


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

    def plus(self, cause: str, seconds: float) -> "StepCost":
        return self._replace(parts=self.parts | {cause: self.parts.get(cause, 0.0) + seconds})


class Forecast(NamedTuple):
    """For the first lattice or tree that can be the result."""

    step: StepCost
    steps: int
    rest: float  # seconds by the clock for what is done once: saving, and the estimate of the error
    rest_work: float  # the same on one core

    @property
    def seconds(self) -> float:
        return self.steps * self.step.seconds + self.rest

    @property
    def speed_up(self) -> float:
        return (self.steps * self.step.work + self.rest_work) / self.seconds
