"""A tree's arrays in the result: their layout, and the reading and writing of dates."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dswitch.errors import RunError
from dswitch.marginal import regression
from dswitch.marginal.counts import Counts
from dswitch.marginal.features import Features
from dswitch.marginal.grids import Cells, Grid
from dswitch.paths.rule import Rule
from dswitch.paths.walker import Walker
from dswitch.process.dynamics import Dynamics, Points
from dswitch.store.reading import fetch
from dswitch.store.schema import SPARSE, TREE, Field

MODEL = ("solver_projection", "solver_centre", "solver_fit")
_ENTRIES = 2**16  # of counts, in a chunk


@dataclass(frozen=True)
class Model(Cells):
    """The continuation value at one date. In the plain tree, `coefficients` has the constant alone."""

    coefficients: np.ndarray  # (node, regressor, mode)

    def __call__(self, features: np.ndarray, place: np.ndarray, cell: np.ndarray) -> np.ndarray:
        if self.coefficients.shape[1] == 1:
            return self.coefficients[cell, 0].T
        return regression.evaluate(self.coefficients, cell, features, place)


def fields(
    dynamics: Dynamics, sizes: list[int], paths: int, axes: int, features: int, modes: int
) -> list[Field]:
    problem, dates, nodes = dynamics.problem, len(sizes), max(sizes)
    terms = 1 if dynamics.euler else regression.regressors(features)
    lengths = {
        "time": dates, "node": nodes, "regime": len(problem.regimes), "state": len(problem.states),
        "solver_axis": axes, "solver_feature": features + 1, "solver_term": terms, "solver_mode": modes,
        "entry": min(max(a * b for a, b in itertools.pairwise(sizes)), paths),
    }  # fmt: skip
    together = max(2**17 // (nodes * terms * modes), 1)

    def field(name: str, *dims: str, dtype: str = "float64") -> Field:
        shape = tuple(lengths[dim] for dim in dims)
        chunks = (
            (max(_ENTRIES // shape[0], 1), min(shape[0], _ENTRIES))
            if dims == ("entry",)
            else (together, *shape)
        )
        return Field(name, ("time", *dims), (dates, *shape), chunks, dtype)

    return [
        field("value", "regime", "node"),
        field("policy", "regime", "node", dtype="int16"),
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
    """Each method handles a run of dates from `first` on. One task writes at a time."""

    dynamics: Dynamics
    arrays: Mapping[str, Any]

    def write(self, name: str, first: int, dates: list[Any]) -> None:
        array, dates = self.arrays[name], [np.asarray(date) for date in dates]
        if not dates:
            return
        shape = array.shape[1:]
        if name in SPARSE:  # entries beyond the last are never read
            shape = (max(len(date) for date in dates),)
        block = np.full((len(dates), *shape), np.nan if dates[0].dtype.kind == "f" else -1, dates[0].dtype)
        for i, date in enumerate(dates):
            block[i : i + 1][(slice(1), *(slice(n) for n in date.shape))] = date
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

    def write_values(self, first: int, dates: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> None:
        """The value and the policy (mode, node), and the coefficients, of each date."""
        q = len(self.dynamics.problem.regimes)
        self.write("value", first, [date[0][:q] for date in dates])
        self.write("policy", first, [date[1][:q] for date in dates])
        self.write("solver_fit", first, [date[2] for date in dates])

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


class TreeRule(Rule):
    def __init__(
        self, walker: Walker, space: Dynamics, features: Features, arrays: Mapping[str, Any]
    ) -> None:
        super().__init__(walker, space)
        self.features, self.kinks = features, features.payoffs
        self._tree = Tree(space, {name: arrays[name] for name in MODEL})
        self._states = [arrays[name] for name in space.problem.state_names]
        dates, *rest = arrays["solver_fit"].shape
        self._stride, self._together = (dates - 1) // walker.dates, max(2**20 // int(np.prod(rest)), 1)
        self._held: tuple[int, list[Model]] = (0, [])

    def fitted(self, k: int, points: Points) -> np.ndarray:
        model, features = self._model(k), self.features(points, self.walker.time(k))
        place = model.place(features)
        return model(features, place, model.nearest(place))

    def strays(self, k: int, points: Points) -> np.ndarray:
        model = self._model(k)
        if k == 0:
            return np.asarray(
                ~np.isclose(points.y, self.space.origin[:, None], rtol=1e-9, atol=0).all(axis=0)
            )
        place = model.place(self.features(points, self.walker.time(k)))
        return np.asarray((place**2).sum(axis=0) > 25 + 4 * (model.centres**2).sum(axis=1).max())

    def scan(self, k: int, axis: int) -> np.ndarray:
        nodes = fetch(self._states[axis], k * self._stride)
        low, high = (np.log if self.space.log[axis] else np.asarray)([np.nanmin(nodes), np.nanmax(nodes)])
        return np.linspace(low, high, 128 if high > low else 1)

    def _model(self, k: int) -> Model:
        k *= self._stride
        if not 0 <= k - self._held[0] < len(self._held[1]):
            first = k - k % self._together
            self._held = (first, self._tree.models(first, first + self._together))
        return self._held[1][k - self._held[0]]
