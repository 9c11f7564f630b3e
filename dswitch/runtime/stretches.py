"""The one checkpointed loop. Every long piece of work goes through it.

Dates go in *stretches*. Each starts from a checkpoint in the workspace and ends in the next, so a task
graph stays small, and a lost worker or a killed client costs one stretch at most.
"""

from collections.abc import Callable

from dswitch.runtime.run import Run, Stage


def run_in_stretches(
    run: Run,
    stage: Stage,
    length: Callable[[], int],
    work: Callable[[range], None],
    starts_from: Callable[[range], str] | None = None,
) -> None:
    """Do whatever is left of a stage.

    Args:
        run: The run that it belongs to.
        stage: Its dates.
        length: The dates in the next stretch. It is asked each time, since workers join and leave.
        work: Does a stretch of the stage's dates, and returns once all is written. It must be safe to repeat.
        starts_from: The name of the array from which a stretch starts, which is dropped once that is done.
    """
    done, total = run.dates_done(stage), len(stage.dates)
    if not done:
        run.begin(stage)

    def next_stretch() -> range:
        """If the cluster loses it, it is cut again, for the workers that are left."""
        dates = stage.dates[done : done + length()]
        work(dates)
        return dates

    run.bar.begin(stage.label, total, done, stage.work)
    while done < total:
        dates = run.executor.repeat_if_lost(next_stretch)
        run.checkpoint(stage, done + len(dates))
        if done and starts_from is not None:
            run.workspace.drop(starts_from(dates))
        done += len(dates)
        run.bar.advance(done)
