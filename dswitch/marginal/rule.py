"""A marginal result as a decision rule: the fit in the cell that is nearest to each point."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dswitch.errors import InputError
from dswitch.marginal.averaging import averaging_walker, inner_growth
from dswitch.marginal.features import Features
from dswitch.marginal.tree import MODEL, Model, Tree
from dswitch.paths.rule import Rule
from dswitch.paths.samples import batch_for
from dswitch.paths.walker import Walker
from dswitch.process.dynamics import Dynamics
from dswitch.process.points import Points
from dswitch.runtime.plan import Plan
from dswitch.store.reading import fetch
from dswitch.store.schema import Json

_READ_TOGETHER = 2**20  # coefficients
# Deviations in the space of the cells, beyond twice the furthest node, at which a point is out of range.
_FAR = 5
_SCAN = 128  # points along a state


class TreeRule(Rule):
    first_date_with_grid = 1  # date 0 has one node

    def __init__(
        self, walker: Walker, space: Dynamics, features: Features, arrays: Mapping[str, Any]
    ) -> None:
        super().__init__(walker, space)
        self.features, self.reads_kink_arguments = features, features.payoffs
        if features.payoffs:
            self.averaging = averaging_walker(walker, features)
            self.inner_growth = inner_growth(self.averaging)
            self.batch = min(self.batch, batch_for(walker.dynamics))
        self._tree = Tree(space, {name: arrays[name] for name in MODEL})
        self._states = [arrays[name] for name in space.problem.state_names]
        dates, *rest = arrays["solver_fit"].shape
        self._stride = (dates - 1) // walker.dates  # the paper's tree has grids between decisions too
        self._together = max(_READ_TOGETHER // int(np.prod(rest)), 1)
        self._first_held, self._held = 0, list[Model]()

    def continuation(self, k: int, points: Points) -> np.ndarray:
        model, features = self._model(k), self.features(points, self.walker.time(k))
        projected = model.project(features)
        return model(features, projected, model.nearest(projected))

    def out_of_range(self, k: int, points: Points) -> np.ndarray:
        model = self._model(k)
        if k == 0:
            return np.asarray(
                ~np.isclose(points.y, self.space.origin[:, None], rtol=1e-9, atol=0).all(axis=0)
            )
        projected = model.project(self.features(points, self.walker.time(k)))
        return np.asarray((projected**2).sum(axis=0) > _FAR**2 + 4 * (model.centres**2).sum(axis=1).max())

    def scan(self, k: int, axis: int) -> np.ndarray:
        nodes = fetch(self._states[axis], k * self._stride)
        low, high = (np.log if self.space.log[axis] else np.asarray)([np.nanmin(nodes), np.nanmax(nodes)])
        return np.linspace(low, high, _SCAN if high > low else 1)

    def _model(self, k: int) -> Model:
        k *= self._stride
        if not 0 <= k - self._first_held < len(self._held):
            first = k - k % self._together
            self._first_held, self._held = first, self._tree.models(first, first + self._together)
        return self._held[k - self._first_held]


class SolvedTree:
    """`paths.rule.SolvedMethod` for a marginal result, which has a grid at the end of each of `intervals`."""

    has_slopes = False

    def __init__(self, result: xr.Dataset, method: Json, space: Dynamics, intervals: int) -> None:
        self._result, self._method, self.space, self._intervals = result, method, space, intervals
        self.flat_states = list[str]()

    @property
    def has_every_date(self) -> bool:
        return True

    def is_whole(self) -> bool:
        result = self._result
        has_model = all(name in result and result[name].dims[0] == "time" for name in MODEL)
        return has_model and "node" in result.sizes and result.sizes["time"] == self._intervals + 1

    def rule(self, walker: Walker) -> Rule:
        arrays = {name: self._result[name].data for name in (*MODEL, *self.space.problem.state_names)}
        return TreeRule(walker, self.space, Features(**self._method["features"]), arrays)

    def plan_with_every_date(self, walker: Walker) -> Plan:
        raise InputError("result: a tree holds every date, and this one's times have been changed.")
