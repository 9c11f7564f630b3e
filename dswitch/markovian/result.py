"""What the policy tools need of a Markovian result, in either scheme."""

import math

import numpy as np
import xarray as xr

from dswitch.markovian.coarse.rule import CoarseRule
from dswitch.markovian.coarse.transfer import Transfer
from dswitch.markovian.lattice import Axis, Lattice
from dswitch.markovian.layout import EVERY_DATE, every_date_dims
from dswitch.markovian.paper import PaperLatticePlan
from dswitch.markovian.plan import LatticePlan
from dswitch.markovian.rule import LatticeRule
from dswitch.methods import Markovian
from dswitch.paths.rule import Rule
from dswitch.paths.walker import Walker
from dswitch.process.dynamics import Dynamics
from dswitch.runtime.plan import Plan
from dswitch.store.schema import Json

_CONTINUATION = "solver_continuation"
_LEAST_POINTS = 4  # that `method.points` accepts
_STOCK_VALUES = 2**26  # on all dates together, when a lattice with a stock is solved again


class SolvedLattice:
    """`paths.rule.SolvedMethod` for the tuned scheme."""

    def __init__(self, result: xr.Dataset, method: Json, space: Dynamics) -> None:
        self._result, self._method, self.space = result, method, space
        self.flat_states = [name for name, size in method["points"].items() if size == 1]

    @property
    def has_slopes(self) -> bool:
        return not self.flat_states

    def is_whole(self) -> bool:
        result, sizes = self._result, {"time": self._method["save"], **self._method["points"]}
        has_continuation = _CONTINUATION in result and result[_CONTINUATION].dims[0] == "time"
        return has_continuation and all(result.sizes.get(dim) == size for dim, size in sizes.items())

    @property
    def has_every_date(self) -> bool:
        if EVERY_DATE not in self._result:
            return False
        method, kept = self._method, self._result[EVERY_DATE]
        shape = (
            self.space.problem.decisions or method["steps"],
            method["modes"],
            *self._transfer().coarse.shape,
        )
        return kept.shape == shape and kept.dims == every_date_dims(len(method["points"]))

    def rule(self, walker: Walker) -> Rule:
        if self.has_every_date:
            kept, saved = self._result[EVERY_DATE].data, {k: k for k in range(walker.dates)}
            if "coarse" in self._method:
                return CoarseRule(walker, self.space, self._transfer(), kept, saved)
            return LatticeRule(walker, self.space, self._lattice(), kept, saved)
        positions = walker.timeline.position(self._result["time"].values).tolist()
        saved = {round(k): i for i, k in enumerate(positions)}
        return LatticeRule(walker, self.space, self._lattice(), self._result[_CONTINUATION].data, saved)

    def plan_with_every_date(self, walker: Walker) -> Plan:
        method = self._method
        names = [name for name in method["points"] if name not in self.flat_states]
        # A stock's lattice is made coarser if it must be. That costs its policy only at second order.
        values = (walker.dates + 1) * method["modes"] * math.prod(method["points"].values())
        shrink = min((_STOCK_VALUES / values) ** (1 / max(len(names), 1)), 1) if "levels" in method else 1
        again = Markovian(
            levels=method.get("levels"),
            steps=method["steps"],
            save=walker.dates + 1,
            points={name: max(round(shrink * method["points"][name]), _LEAST_POINTS) for name in names},
            extent={name: method["extent"][name] for name in names},
        )
        return LatticePlan(self.space, again, None if walker.timeline.is_even else walker.timeline)

    def _transfer(self) -> Transfer:
        ratios = self._method.get("coarse", {})
        return Transfer(
            self._lattice(), tuple(ratios.get(name, 1) for name in self.space.problem.state_names)
        )

    def _lattice(self) -> Lattice:
        space, axes, names = self.space, [], self.space.problem.state_names
        ends = space.from_user([np.array(self._method["extent"][name]) for name in names])
        for a, (name, (first, last)) in enumerate(zip(names, ends.tolist(), strict=True)):
            size = self._method["points"][name]
            spacing = (last - first) / (size - 1) if size > 1 else 1.0
            held = self._method["held"][a] if "held" in self._method else (False, False)
            low, high = first if held[0] else space.low[a], last if held[1] else space.high[a]
            axes.append(Axis(first, spacing, 0, size, space.log[a], low, high))
        return Lattice(tuple(axes))


class SolvedPaperLattice(SolvedLattice):
    @property
    def has_slopes(self) -> bool:
        """Projecting on the nearest point leaves the values too rough."""
        return False

    def plan_with_every_date(self, walker: Walker) -> Plan:
        options = {key: self._method[key] for key in ("steps", "spacing", "radius", "quantizer")}
        return PaperLatticePlan(self.space, Markovian(scheme="paper", save=walker.dates + 1, **options))
