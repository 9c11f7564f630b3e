"""The cases of a sweep: every combination of its axes' values, numbered with the last axis fastest."""

import json
import math
from dataclasses import dataclass

import numpy as np

from dswitch import solver
from dswitch.errors import InputError
from dswitch.methods import are_own_paths
from dswitch.paths.given.fingerprints import fingerprint
from dswitch.problem import record
from dswitch.problem.model import Problem
from dswitch.problem.overrides import affects_curves
from dswitch.runtime.plan import Plan
from dswitch.store import schema
from dswitch.store.checksums import json_digest
from dswitch.sweeps.axes import Axis


@dataclass(frozen=True)
class Case:
    """A problem that is still to be made. Making it reads no file, so a worker can do that."""

    number: int
    name: str  # its index on each axis, as in "2-0"
    base: Problem
    overrides: dict[str, object]

    def plan(self) -> tuple[Plan, list[str]]:
        """With the doubts that `solve` would warn of."""
        return solver.plan_with_doubts(self.base.replace(self.overrides))


class Cases:
    """Keys whose values lead to files, or hold Python objects, are applied here on the client.

    That is done once for each combination of those keys alone, and gives a *base* problem. The other keys
    are applied to it wherever the case is solved.
    """

    def __init__(self, problem: Problem, axes: list[Axis]) -> None:
        self.problem, self.axes = problem, axes
        self.shape = tuple(len(axis.values) for axis in axes)
        self._early = [
            a for a, axis in enumerate(axes) if affects_curves(problem, axis.key) or not axis.is_plain
        ]
        self._bases: dict[tuple[int, ...], Problem] = {} if self._early else {(): problem}
        self._base_records: list[str] = []
        self.refused: dict[int, str] = {}  # why a case could not be made, for those that were tried here
        if self._early:
            self._make_bases()
        self.regimes = self._first_valid().regime_names

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, number: int) -> Case:
        """Any case that is not in `refused`."""
        overrides = self._overrides(number)
        for a in self._early:
            del overrides[self.axes[a].key]
        return Case(number, self.name(number), self._bases[self._group(number)], overrides)

    def name(self, number: int) -> str:
        return "-".join(map(str, self._index(number)))

    def describe(self, number: int) -> str:
        """As in "discount = 0.1, state.x.initial = 2"."""
        pairs = zip(self.axes, self._index(number), strict=True)
        return ", ".join(f"{axis.key} = {axis.labels[i]}" for axis, i in pairs)

    def identity(self, keep: bool) -> schema.Json:
        """The attributes that tell this sweep's store from any other."""
        options = json.loads(json.dumps(self.problem.method, default=str))
        options.pop("checkpoint", None)  # it changes no result
        sweep: schema.Json = {axis.key: axis.record() for axis in self.axes}
        sweep |= {"keys": [axis.key for axis in self.axes], "keep": keep}
        if prints := [fingerprint(paths) for paths in self._own_paths()]:
            sweep["paths"] = json_digest(prints)
            options.pop("paths", None)
        if self._early:
            sweep["contents"] = json_digest(self._base_records)
        seed = options.get("seed")
        request = options | {"seed": seed if isinstance(seed, int) else 0, schema.SWEEP: sweep}
        return schema.identity(record.to_json(self.problem), request)

    def _own_paths(self) -> list[object]:
        """Each set of the user's own paths that a case is trained on."""
        swept = [axis.values for axis in self.axes if axis.key == "method.paths"]
        return list(filter(are_own_paths, swept[0] if swept else [self.problem.method.get("paths")]))

    def _index(self, number: int) -> list[int]:
        return [int(i) for i in np.unravel_index(number, self.shape)]

    def _group(self, number: int) -> tuple[int, ...]:
        index = self._index(number)
        return tuple(index[a] for a in self._early)

    def _overrides(self, number: int) -> dict[str, object]:
        return {axis.key: axis.values[i] for axis, i in zip(self.axes, self._index(number), strict=True)}

    def _make_bases(self) -> None:
        """A group's base is its first case that can be made."""
        for number in range(len(self)):
            if (group := self._group(number)) not in self._bases:
                try:
                    base = self.problem.replace(self._overrides(number))
                    self._base_records.append(record.to_json(base))  # which tries its callables
                    self._bases[group] = base
                except InputError as error:
                    self.refused[number] = str(error)

    def _first_valid(self) -> Problem:
        """Raise unless some case can be planned. A misspelt key spoils all, and a bad value only some."""
        reasons = []
        for number in range(len(self)):
            if number in self.refused:
                reasons.append(self.refused[number])
                continue
            try:
                return self[number].plan()[0].dynamics.problem
            except InputError as error:
                reasons.append(str(error))
        raise InputError(f"No case of the sweep can be solved. With {self.describe(0)}: {reasons[0]}")
