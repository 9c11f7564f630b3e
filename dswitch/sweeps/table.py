"""A sweep's answers so far, and the dataset that they become."""

import json
import time
from typing import NamedTuple

import numpy as np
import xarray as xr

from dswitch.store import schema
from dswitch.store.workspace import Workspace
from dswitch.sweeps.cases import Cases

_CHECKPOINT_SECONDS = 2.0  # between checkpoints, at the least
_CHECKPOINT_SHARE = 0.02  # of the run's time, at the most: each one writes all the answers so far
_LARGE = "large cases"
_TEXTS = {
    "message": "Why the case failed; empty if it did not",
    "warning": "What `solve` would warn of, such as a missed tolerance; empty if nothing",
    "store": "The case's whole result, relative to this store; empty if it failed",
}


class Answer(NamedTuple):
    """One case's initial values and their errors, by regime."""

    value: list[float]
    error: list[float]
    warning: str

    @classmethod
    def of(cls, result: xr.Dataset) -> "Answer":
        value, error = (result[name].compute(scheduler="sync") for name in ("initial_value", "initial_error"))
        return cls(value.values.tolist(), error.values.tolist(), result.attrs.get("warning", ""))

    def with_doubts(self, doubts: list[str]) -> "Answer":
        return self._replace(warning=" ".join([*doubts, self.warning]).strip())


class Table:
    """Answers are checkpointed in the workspace. Failures are not, so a resumed sweep tries those again."""

    def __init__(self, cases: Cases, workspace: Workspace) -> None:
        self._cases, self._workspace = cases, workspace
        self._answers: schema.Json = workspace.progress.setdefault(schema.SWEEP, {})  # by the case's number
        # The cases to spread. A resumed sweep must not try them whole again, and lose their checkpoints.
        self.large: list[int] = workspace.progress.setdefault(_LARGE, [])
        self._failures = dict(cases.refused)
        self._next_checkpoint = time.monotonic()

    @property
    def done(self) -> int:
        return len(self._answers) + len(self._failures)

    def missing(self) -> list[int]:
        numbers = range(len(self._cases))
        return [
            number for number in numbers if str(number) not in self._answers and number not in self._failures
        ]

    def enter(self, number: int, outcome: Answer | str) -> None:
        """A case's answer, or the message with which it failed."""
        if isinstance(outcome, str):
            self._failures[number] = outcome
        else:
            self._answers[str(number)] = list(outcome)

    def checkpoint(self, only_if_due: bool = False) -> None:
        began = time.monotonic()
        if only_if_due and began < self._next_checkpoint:
            return
        self._workspace.commit()
        self._next_checkpoint = began + max(
            _CHECKPOINT_SECONDS, (time.monotonic() - began) / _CHECKPOINT_SHARE
        )

    def dataset(self, attrs: schema.Json, keep: bool) -> xr.Dataset:
        """The finished table. `attrs` is the sweep's identity."""
        cases = self._cases
        value, error = np.full((2, len(cases), len(cases.regimes)), np.nan)
        texts = {name: np.full(len(cases), "", object) for name in _TEXTS}
        for number, message in self._failures.items():
            texts["message"][number] = message
        for key, answer in self._answers.items():
            number = int(key)
            value[number], error[number], texts["warning"][number] = answer
            texts["store"][number] = f"{schema.KEPT_CASES}/{cases.name(number)}.zarr"
        if not keep:
            del texts["store"]

        dims, shape = [axis.key for axis in cases.axes], cases.shape
        variables = {
            name: xr.Variable(
                [*dims, "regime"], data.reshape(*shape, -1), {"long_name": schema.DESCRIPTIONS[name]}
            )
            for name, data in (("initial_value", value), ("initial_error", error))
        }
        for name, data in texts.items():
            variables[name] = xr.Variable(dims, data.reshape(shape), {"long_name": _TEXTS[name]})
        # Text has a fixed width here, since xarray plots against no other kind.
        coords = {axis.key: axis.labels for axis in cases.axes} | {"regime": np.array(cases.regimes)}
        method = {key: option for key, option in json.loads(attrs["request"]).items() if key != schema.SWEEP}
        attrs = attrs | {"status": "complete", "method": json.dumps(method)}
        if warning := self._warning(texts["warning"]):
            attrs["warning"] = warning
        return xr.Dataset(variables, coords, attrs)

    def _warning(self, warnings: np.ndarray) -> str:
        """How many cases failed, and how many have warnings, with the first of each."""
        cases, parts = self._cases, []
        if self._failures:
            first = min(self._failures)
            parts.append(
                f"{len(self._failures)} of {len(cases)} cases failed, and `message` says why. "
                f"With {cases.describe(first)}: {self._failures[first]}"
            )
        if warned := np.flatnonzero(warnings != "").tolist():
            parts.append(
                f"{len(warned)} of {len(cases)} cases gave a warning, which `warning` holds. "
                f"With {cases.describe(warned[0])}: {warnings[warned[0]]}"
            )
        return " ".join(parts)
