"""A problem as JSON in a result, and back."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dswitch.errors import InputError
from dswitch.problem.model import Problem

_CALLABLE = "<callable"
# A callable cannot be stored, so the problems that were solved in this process are remembered.
_SOLVED: dict[str, Problem] = {}


def to_json(problem: Problem) -> str:
    """The problem's keys. A callable stands as a digest of its values on trial points."""
    text = json.dumps(problem.source, default=lambda function: f"{_CALLABLE} {_digest(problem, function)}>")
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
        return Problem(**json.loads(text))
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
        yield f"{key} was {was} and is now {now}" if max(len(was), len(now)) < 70 else f"{key} has changed"


def _digest(problem: Problem, function: Any) -> str:
    rng = np.random.default_rng(0)
    spread = rng.uniform(-1, 1, (len(problem.states), 512)) * np.geomspace(1e-2, 6, 512)
    x = [
        np.clip(np.where(s.log | (np.arange(512) % 2 == 0), s.initial * np.exp(u), s.initial + u * (1 + abs(s.initial))),
                s.low, s.high)
        for s, u in zip(problem.states, spread, strict=True)
    ]  # fmt: skip
    known = [*problem.coefficients, *problem.names.definitions.values()]
    digest = hashlib.sha256()
    for coefficient in [c for c in known if c.function is function][:1]:
        for t in np.linspace(0, problem.horizon, 48) if "t" in coefficient.uses else [0.0]:
            # Rounded, so that another processor's last bits give the same digest.
            mantissa, exponent = np.frexp(problem.scope(float(t), x)[coefficient])
            digest.update(np.nan_to_num(np.ldexp(np.round(mantissa * 2**24), exponent) + 0.0).tobytes())
    return digest.hexdigest()[:16]
