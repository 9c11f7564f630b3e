"""Solving on one lattice, in stretches that end in checkpoints."""

import zlib

from dswitch.markovian.lattice import Shape
from dswitch.markovian.layout import Layout
from dswitch.markovian.runners import BlockRunner, run_alone
from dswitch.markovian.step import InitialValues
from dswitch.markovian.stretch import Stretch
from dswitch.runtime.run import Run, Stage
from dswitch.runtime.stretches import run_in_stretches


def initial_values(layout: Layout, run: Run, save: bool = False) -> InitialValues:
    """The initial values on a lattice. If they are not known yet, it is solved, and with `save` kept too."""
    name = f"the value on {_name(layout)}"
    if run.noted(name) is None:
        _solve(layout, run, save)
    rows = run.noted(name)
    assert rows is not None
    return InitialValues(*rows)


def save_fields(layout: Layout, run: Run) -> None:
    """Make the workspace hold this lattice's `value` and `policy`, if it does not yet."""
    _solve(layout, run, save=True)


def _name(layout: Layout) -> str:
    """Lattices of one size differ in where they lie, or in their dates."""
    scheme = layout.scheme
    where = [(axis.anchor, axis.spacing, axis.first, axis.tails) for axis in scheme.lattice.axes]
    return f"{_label(layout)} ({zlib.crc32(repr((where, scheme.timeline)).encode()):08x})"


def _label(layout: Layout) -> str:
    scheme = layout.scheme
    levels = f", {scheme.control.level_count} levels" if scheme.control.level_count else ""
    return f"{'x'.join(map(str, layout.shape))} points{levels}, {scheme.steps * scheme.parts} steps"


def _solve(layout: Layout, run: Run, save: bool) -> None:
    scheme, workspace, name = layout.scheme, run.workspace, _name(layout)
    fields = layout.fields() if save else []
    stage = Stage(
        name=f"a lattice of {name}, to keep" if save else f"a lattice of {name}",
        label=_label(layout),
        dates=range(scheme.steps, -1, -1),
        fills=tuple(field.name for field in fields),
        work=layout.work,
    )
    prefix = f"{zlib.crc32(stage.name.encode()):08x}"  # of its checkpoints
    runners: dict[Shape, BlockRunner] = {}

    def work(dates: range) -> None:
        source, target = (
            workspace.array(layout.checkpoint(prefix, k)) if 0 < k <= scheme.steps else None
            for k in (dates[0] + 1, dates[-1])
        )
        kept = list(map(workspace.array, fields)) if save else None
        saved = {k: i for k, i in layout.saved.items() if k in dates} if save else {}
        stretch = Stretch(scheme, dates, source, target, kept, saved, layout.dates_per_chunk)
        size = layout.block(run.executor.resources)
        if size == layout.shape:
            found = run.executor.call(run_alone, stretch)
        else:
            found = runners.setdefault(size, BlockRunner(scheme, size, run.executor)).run(stretch)
        if found is not None:
            run.note(f"the value on {name}", [row.tolist() for row in found])

    run_in_stretches(
        run,
        stage,
        length=lambda: layout.stretch(run.executor.resources),
        work=work,
        starts_from=lambda dates: layout.checkpoint(prefix, dates[0] + 1).name,
    )
