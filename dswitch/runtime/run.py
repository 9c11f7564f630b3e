"""What a method runs with: somewhere to compute, somewhere to write, and a record of how far it has got."""

from dataclasses import dataclass

import numpy as np

from dswitch.errors import RunError
from dswitch.runtime.capacity import Capacity
from dswitch.runtime.executor import Executor
from dswitch.runtime.progress import Progress
from dswitch.store.schema import Index
from dswitch.store.workspace import Array, Workspace


@dataclass(frozen=True)
class Stage:
    """A piece of a run that goes through some dates, and can be resumed part of the way through.

    Attributes:
        name: Tells it from every other stage of the run. It is only ever compared and shown.
        label: For the progress bar.
        dates: In the order in which they are done, so falling in a backward induction.
        fills: The arrays that it writes from the start. Another stage that filled any of them is undone.
        work: Its cost beside the run's other stages, for the progress bar.
    """

    name: str
    label: str
    dates: range
    fills: tuple[str, ...] = ()
    work: float = 1.0


@dataclass
class Run:
    executor: Executor
    workspace: Workspace
    capacity: Capacity
    bar: Progress

    def dates_done(self, stage: Stage) -> int:
        """How many of the stage's dates were done at its last checkpoint."""
        return int(self.workspace.progress.get(stage.name, {}).get("done", 0))

    def begin(self, stage: Stage) -> None:
        """Clear the arrays that a stage is about to fill, after undoing the stages that filled them.

        A refinement goes on to a finer lattice or tree in the same arrays. One that resumes with less
        memory may stop sooner, and so go back to an earlier stage.
        """
        progress = self.workspace.progress
        undone = [
            name for name, record in progress.items() if set(record.get("fills", ())) & set(stage.fills)
        ]
        for name in undone:
            del progress[name]
        if undone:
            self.workspace.commit()
        for name in stage.fills:
            self.workspace.drop(name)

    def checkpoint(self, stage: Stage, done: int) -> None:
        """Record that so many of the stage's dates are done, with all that has been written and noted."""
        self.workspace.progress[stage.name] = {"done": done, "fills": list(stage.fills)}
        self.workspace.commit()

    def note(self, name: str, rows: list[list[float]]) -> None:
        """Keep a few numbers, such as a lattice's initial values, from the next checkpoint on."""
        self.workspace.progress[name] = {"rows": rows}

    def noted(self, name: str) -> list[np.ndarray] | None:
        record = self.workspace.progress.get(name)
        return None if record is None else [np.array(row) for row in record["rows"]]


def read_checkpoint(checkpoint: Array, index: Index) -> np.ndarray:
    values = np.asarray(checkpoint[index])
    if np.isnan(values.sum()):
        raise RunError("The store's checkpoint has lost some of its chunks. Start again with --overwrite.")
    return values
