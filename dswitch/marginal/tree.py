"""A tree's arrays in the result: their layout, and the reading and writing of dates."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dswitch.control.control import Control
from dswitch.errors import RunError
from dswitch.marginal import regression
from dswitch.marginal.counts import Counts
from dswitch.marginal.grids import Cells, Grid
from dswitch.process.dynamics import Dynamics
from dswitch.store.reading import fetch
from dswitch.store.schema import SPARSE, TREE, Field, choice_field

MODEL = ("solver_projection", "solver_centre", "solver_fit")
_ENTRIES, _COEFFICIENTS = 2**16, 2**17  # of counts and of the fit, in a chunk


@dataclass(frozen=True)
class Model(Cells):
    """The continuation value at one date. In the plain tree, `coefficients` has the constant alone."""

    coefficients: np.ndarray  # (node, regressor, mode)

    def __call__(self, features: np.ndarray, projected: np.ndarray, cell: np.ndarray) -> np.ndarray:
        """Values (mode, point), from the points' features, their projections and their cells."""
        if self.coefficients.shape[1] == 1:
            return self.coefficients[cell, 0].T
        return regression.evaluate(self.coefficients, cell, features, projected)


class NodeValues(NamedTuple):
    """What is stored of one date's solution."""

    value: np.ndarray  # (mode, node); with a stock, (regime, level, node)
    policy: np.ndarray  # the same
    coefficients: np.ndarray  # as in `Model`
    move: np.ndarray | None = None  # with a stock


def fields(
    control: Control, sizes: list[int], paths: int, axes: int, features: int, terms: int
) -> list[Field]:
    """The arrays of a tree whose dates have grids of these sizes, with `terms` coefficients in each cell."""
    problem, modes = control.problem, len(control.modes)
    dates, nodes = len(sizes), max(sizes)
    lengths = {
        "time": dates, "node": nodes, "regime": len(problem.regimes), "state": len(problem.states),
        "solver_axis": axes, "solver_feature": features + 1, "solver_term": terms, "solver_mode": modes,
        "entry": min(max(a * b for a, b in itertools.pairwise(sizes)), paths),
    }  # fmt: skip
    together = max(_COEFFICIENTS // (nodes * terms * modes), 1)

    choices = (*control.saved_dims.values(), nodes)

    def field(name: str, *dims: str, dtype: str = "float64") -> Field:
        shape = tuple(lengths[dim] for dim in dims)
        chunks = (
            (max(_ENTRIES // shape[0], 1), min(shape[0], _ENTRIES))
            if dims == ("entry",)
            else (together, *shape)
        )
        return Field(name, ("time", *dims), (dates, *shape), chunks, dtype)

    return [
        *(
            choice_field(name, ("time", *control.saved_dims, "node"), (dates, *choices), (together, *choices))
            for name in control.saved_names
        ),
        field("weight", "node"),
        field("distortion"),
        *(field(name, "node") for name in problem.state_names),
        field("solver_projection", "solver_axis", "solver_feature"),
        field("solver_centre", "node", "solver_axis"),
        field("solver_fit", "node", "solver_term", "solver_mode"),
        field(f"{TREE}/grid", "node", "state"),
        field(f"{TREE}/entries", dtype="int64"),
        *(field(f"{TREE}/{name}", "entry", dtype="int64") for name in ("origin", "target", "count")),
    ]


@dataclass
class Tree:
    """A tree's arrays. Each method handles a run of dates from `first` on. One task writes at a time."""

    dynamics: Dynamics
    arrays: Mapping[str, Any]

    def write(self, name: str, first: int, dates: Sequence[ArrayLike]) -> None:
        """Dates may be smaller than the array, and are padded."""
        if not dates:
            return
        array, rows = self.arrays[name], [np.asarray(date) for date in dates]
        shape = array.shape[1:]
        if name in SPARSE:  # entries beyond the last are never read
            shape = (max(len(row) for row in rows),)
        block = np.full((len(dates), *shape), np.nan if rows[0].dtype.kind == "f" else -1, rows[0].dtype)
        for i, row in enumerate(rows):
            block[i : i + 1][(slice(1), *(slice(n) for n in row.shape))] = row
        array[(slice(first, first + len(dates)), *map(slice, shape))] = block

    def write_grids(self, first: int, *grids: Grid) -> None:
        self.write(f"{TREE}/grid", first, [grid.nodes.T for grid in grids])
        self.write("solver_projection", first, [grid.projection for grid in grids])
        self.write("solver_centre", first, [grid.centres for grid in grids])
        states = [self.dynamics.to_user(grid.nodes) for grid in grids]
        if first == 0:  # exactly, so that comparisons find it
            states[0] = [np.array([state.initial]) for state in self.dynamics.problem.states]
            self.write("weight", 0, [np.ones(1)])
            self.write("distortion", 0, [0.0])
            self.write(f"{TREE}/entries", self.arrays["value"].shape[0] - 1, [0])
        for a, name in enumerate(self.dynamics.problem.state_names):
            self.write(name, first, [x[a] for x in states])

    def write_counts(self, first: int, counts: list[Counts]) -> None:
        self.write(f"{TREE}/entries", first, [len(date.keys) for date in counts])
        self.write(f"{TREE}/origin", first, [date.origin for date in counts])
        self.write(f"{TREE}/target", first, [date.target for date in counts])
        self.write(f"{TREE}/count", first, [date.paths for date in counts])
        self.write("weight", first + 1, [date.weights for date in counts])
        self.write("distortion", first + 1, [date.distortion for date in counts])

    def write_values(self, first: int, dates: list[NodeValues], control: Control) -> None:
        for name in control.saved_names:
            self.write(name, first, [getattr(date, name)[control.modes.starting] for date in dates])
        self.write("solver_fit", first, [date.coefficients for date in dates])

    def _read(self, name: str, first: int, last: int) -> list[np.ndarray]:
        """Dates of an array whose second axis is the node, without the padding."""
        block = fetch(self.arrays[name], slice(first, last))
        dates = [np.array(date[np.isfinite(date.reshape(len(date), -1)[:, 0])]) for date in block]
        if not all(map(len, dates)):
            raise RunError(f"The store has lost chunks of {name}. Solve again, with --overwrite.")
        return dates

    def nodes(self, first: int, last: int) -> list[np.ndarray]:
        return [date.T.copy() for date in self._read(f"{TREE}/grid", first, last)]

    def cells(self, first: int, last: int) -> list[Cells]:
        projections = fetch(self.arrays["solver_projection"], slice(first, last))
        return list(map(Cells, projections, self._read("solver_centre", first, last)))

    def grids(self, first: int, last: int) -> list[Grid]:
        pairs = zip(self.cells(first, last), self.nodes(first, last), strict=True)
        return [Grid(cells.projection, cells.centres, nodes, np.empty(0)) for cells, nodes in pairs]

    def models(self, first: int, last: int) -> list[Model]:
        pairs = zip(self.cells(first, last), self._read("solver_fit", first, last), strict=True)
        return [Model(cells.projection, cells.centres, coefficients) for cells, coefficients in pairs]

    def counts(self, first: int, last: int) -> list[Counts]:
        entries = fetch(self.arrays[f"{TREE}/entries"], slice(first, last))
        index = (slice(first, last), slice(int(entries.max())))
        origins, targets, paths = (
            fetch(self.arrays[f"{TREE}/{n}"], index) for n in ("origin", "target", "count")
        )
        distortions = fetch(self.arrays["distortion"], slice(first + 1, last + 1))
        found = []
        for i, (n, nodes) in enumerate(zip(entries, self.nodes(first + 1, last + 1), strict=True)):
            if n < 1 or min(origins[i, :n].min(), targets[i, :n].min(), paths[i, :n].min()) < 0:
                raise RunError("The tree has lost chunks of its counts. Solve it again, with --overwrite.")
            keys = origins[i, :n] * nodes.shape[1] + targets[i, :n]
            found.append(Counts(keys, paths[i, :n], nodes.shape[1], distortions[i] * paths[i, :n].sum()))
        return found
