"""Solving on one lattice, in stretches that end in checkpoints."""

import zlib

from dswitch.errors import InputError
from dswitch.markovian.coarse.layout import CoarseLayout
from dswitch.markovian.lattice import Shape
from dswitch.markovian.layout import EVERY_DATE, Layout
from dswitch.markovian.runners import BlockRunner, run_alone
from dswitch.markovian.scheme import Scheme
from dswitch.markovian.step import InitialValues
from dswitch.markovian.stretch import Stretch
from dswitch.markovian.team.member import Job, run_member
from dswitch.runtime.capacity import PROCESS_BYTES
from dswitch.runtime.executor import Resources
from dswitch.runtime.run import Run, Stage
from dswitch.runtime.stretches import run_in_stretches

_SMALL_VALUES = 2**20  # a lattice with no more gains less from a team than from running beside others


def initial_values(layout: Layout, run: Run, save: bool = False) -> InitialValues:
    """The initial values on a lattice. If they are not known yet, it is solved, and with `save` kept too."""
    if run.noted(_value_name(layout)) is None:
        _solve(layout, run, save)
    rows = run.noted(_value_name(layout))
    assert rows is not None
    return InitialValues(*rows)


def save_fields(layout: Layout, run: Run) -> None:
    """Make the workspace hold this lattice's `value` and `policy`, if it does not yet."""
    _solve(layout, run, save=True)


def side_by_side(layouts: list[Layout], run: Run) -> None:
    """Solve at once those of some lattices that are small, so that `initial_values` will know them.

    One that fails is left for `initial_values`, since it may turn out not to be needed.
    """
    resources = run.executor.resources
    one_core = Resources(1, 1, resources.memory / resources.threads)
    small = {
        _value_name(layout): layout
        for layout in layouts
        if layout.scheme.lattice.size * layout.modes <= _SMALL_VALUES
        and layout.stepped is layout.scheme
        and layout.stretch(one_core) > layout.scheme.steps
        and layout.footprint(one_core).memory - PROCESS_BYTES < one_core.memory / 2
        and run.noted(_value_name(layout)) is None
    }
    if min(len(small), resources.workers * resources.threads) < 2:
        return
    found = run.executor.map(_whole_solve, None, [layout.scheme for layout in small.values()])
    for layout, values in zip(small.values(), found, strict=True):
        if values is not None:
            _note(layout, run, values)
    run.workspace.commit()


def _whole_solve(shared: None, scheme: Scheme) -> InitialValues | None:
    try:
        return run_alone(Stretch(scheme, range(scheme.steps, -1, -1), None, None, None, {}, 1))
    except InputError:
        return None


def _note(layout: Layout, run: Run, values: InitialValues) -> None:
    run.note(_value_name(layout), [row.tolist() for row in values])


def _value_name(layout: Layout) -> str:
    return f"the value on {_name(layout)}"


def _name(layout: Layout) -> str:
    """Lattices of one size differ in where they lie, or in their dates."""
    scheme = layout.scheme
    where = [(axis.anchor, axis.spacing, axis.first, axis.tails) for axis in scheme.lattice.axes]
    identity = (where, scheme.timeline, *([layout.ratios] if layout.stepped is not scheme else []))
    return f"{_label(layout)} ({zlib.crc32(repr(identity).encode()):08x})"


def _label(layout: Layout) -> str:
    scheme = layout.scheme
    levels = f", {scheme.control.level_count} levels" if scheme.control.level_count else ""
    return f"{'x'.join(map(str, layout.shape))} points{levels}, {scheme.steps * scheme.parts} steps"


def _solve(layout: Layout, run: Run, save: bool) -> None:
    scheme, workspace, name = layout.scheme, run.workspace, _name(layout)
    fields, every_date = (layout.fields(), layout.every_date(run.capacity)) if save else ([], None)
    purpose = (", to keep" if save else "") + (" at every date" if every_date else "")
    stage = Stage(
        name=f"a lattice of {name}{purpose}",
        label=_label(layout),
        dates=range(scheme.steps, -1, -1),
        fills=(*(field.name for field in fields), EVERY_DATE) if save else (),
        work=layout.work,
    )
    prefix = f"{zlib.crc32(stage.name.encode()):08x}"  # of its checkpoints
    runners: dict[Shape, BlockRunner] = {}
    resources = run.executor.resources

    def length() -> int:
        """A stretch runs as it was planned here, even if workers join or leave meanwhile."""
        nonlocal resources
        resources = run.executor.resources
        return layout.stretch(resources, save)

    def work(dates: range) -> None:
        source, target = (
            workspace.array(layout.checkpoint(prefix, k)) if 0 < k <= scheme.steps else None
            for k in (dates[0] + 1, dates[-1])
        )
        kept = list(map(workspace.array, fields)) if save else None
        saved = {k: i for k, i in layout.saved.items() if k in dates} if save else {}
        stretch = Stretch(scheme, dates, source, target, kept, saved, layout.dates_per_chunk)
        stretch.every_date = workspace.array(every_date) if every_date else None
        if (team := layout.team(resources, save)) is not None:
            job = Job(stretch, layout.stepped, team.boxes, team.threads, team.switch)
            found = next(filter(None, run.executor.team(run_member, job, team.boxes.size)), None)
        elif isinstance(layout, CoarseLayout):
            found = layout.stream(stretch, run.executor)
        elif (size := layout.block(resources)) == layout.shape:
            found = run.executor.call(run_alone, stretch)
        else:
            found = runners.setdefault(size, BlockRunner(scheme, size, run.executor)).run(stretch)
        if found is not None:
            _note(layout, run, found)

    def starts_from(dates: range) -> str:
        return layout.checkpoint(prefix, dates[0] + 1).name

    run_in_stretches(run, stage, length, work, starts_from)
