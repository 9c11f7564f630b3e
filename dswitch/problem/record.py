"""A problem as JSON in a result, and back."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dswitch.errors import InputError
from dswitch.problem.coefficients import Coefficient
from dswitch.problem.model import Problem

_CALLABLE = "<callable"
_FINGERPRINT = "<values"
_TIMES = 10_000  # enough to notice an edit to one hour of a year
# A callable cannot be stored, so the problems that were solved in this process are remembered.
_SOLVED: dict[str, Problem] = {}


class _StoredProblem(Problem):
    """A problem that was accepted when it was solved."""

    def _check_unused(self, given: list[str]) -> None:
        """A record has `horizon` and its like as numbers, so parameters that only they used look unused."""


def to_json(problem: Problem) -> str:
    """The problem's keys. A callable stands as a digest of its values on trial points."""
    known = [*problem.coefficients, *problem.names.definitions.values()]

    def stand_in(function: Any) -> str:
        own = [c for c in known if c.function is function][:1]
        return f"{_CALLABLE} {_digest(problem, own, min(max(problem.decisions or 0, 1024), 2 * _TIMES))}>"

    text = json.dumps(problem.source, default=stand_in)
    if _CALLABLE in text:
        _SOLVED[text] = problem
    return text


def from_json(text: str, given: Problem | None = None) -> Problem:
    """The problem that a result solved. `given` supplies callables, and must be that problem."""
    if given is not None:
        if changed := differences(json.loads(text), json.loads(to_json(given))):
            raise InputError(f"problem: it is not the one that this result solved: {changed}.")
        return given
    if _CALLABLE not in text:
        return _StoredProblem(**json.loads(text))
    if text not in _SOLVED:
        raise InputError(
            "This result's problem has Python callables, which a store does not keep. "
            "Call the function from Python, with problem= the same Problem."
        )
    return _SOLVED[text]


def differences(old: Any, new: Any) -> str:
    """The keys in which two records differ, in words; empty if there are none."""
    found = list(_differences(old, new, ""))
    return "; ".join(found[:4]) + (f"; and {len(found) - 4} more" if len(found) > 4 else "")


def _differences(old: Any, new: Any, key: str) -> Iterator[str]:
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        if key.rpartition(".")[2] in ("state", "regime") and set(old) == set(new) and list(old) != list(new):
            yield f"the order of {key} was {', '.join(old)}"
        for name in {**old, **new}:
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}" if key else name)
    elif old != new:
        was, now = ("absent" if value is None else json.dumps(value) for value in (old, new))
        legible = max(len(was), len(now)) < 70 and not any(mark in was for mark in (_CALLABLE, _FINGERPRINT))
        yield f"{key} was {was} and is now {now}" if legible else f"{key} has changed"


def law_of(problem: Problem) -> dict[str, Any]:
    """What fixes the law of a state that no regime drives, however its coefficients are spelt."""
    regime, names = problem.regimes[0], problem.state_names
    states = {
        state.name: {
            "initial": state.initial,
            "scale": "log" if state.log else "linear",
            "min": str(state.low),
            "max": str(state.high),
            "drift": f"{_FINGERPRINT} {_digest(problem, [drift])}>",
            "volatility": f"{_FINGERPRINT} {_digest(problem, [volatility])}>",
        }
        for state, drift, volatility in zip(problem.states, regime.drift, regime.volatility, strict=True)
    }
    pairs = np.argwhere(np.triu(problem.correlation, 1))
    correlation = {f"{names[a]}.{names[b]}": problem.correlation[a, b] for a, b in pairs}
    return {"horizon": problem.horizon, "state": states, "correlation": correlation}


def law_differences(old: dict[str, Any], new: dict[str, Any]) -> str:
    """A fingerprint is taken around the initial state, so it says nothing until the rest agrees."""

    def outline(law: dict[str, Any]) -> dict[str, Any]:
        blank = {"drift": None, "volatility": None}
        return law | {"state": {name: state | blank for name, state in law["state"].items()}}

    return differences(outline(old), outline(new)) or differences(old, new)


def _digest(problem: Problem, coefficients: list[Coefficient], times: int = _TIMES) -> str:
    """Of the values at many points and a few times, and at a few points and many `times`."""
    rng = np.random.default_rng(0)
    spread = rng.uniform(-1, 1, (len(problem.states), 512)) * np.geomspace(1e-2, 6, 512)
    x = []
    for s, u in zip(problem.states, spread, strict=True):
        scaled, shifted = s.initial * np.exp(u), s.initial + u * (1 + abs(s.initial))
        x.append(np.clip(np.where(s.log | (np.arange(512) % 2 == 0), scaled, shifted), s.low, s.high))
    digest = hashlib.sha256()
    for coefficient in coefficients:
        trials: list[tuple[Any, list[np.ndarray]]] = [(0.0, x)]
        if "t" in coefficient.uses:
            trials = [(t, x) for t in np.linspace(0, problem.horizon, 48).tolist()]
            # Off the round times, at which a jump could fall on either side.
            dense = (np.arange(times) + 0.6180339887) * problem.horizon / times
            few = [points[255::64, None] for points in x]
            trials += [(part, few) for part in np.array_split(dense, -(-times // 512))]
        for t, points in trials:
            # Rounded, so that another processor's last bits give the same digest.
            mantissa, exponent = np.frexp(problem.scope(t, points)[coefficient])
            digest.update(np.nan_to_num(np.ldexp(np.round(mantissa * 2**24), exponent) + 0.0).tobytes())
    return digest.hexdigest()[:16]
