"""A problem as JSON in a result, and back."""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dswitch.errors import InputError
from dswitch.problem.coefficients import Coefficient
from dswitch.problem.model import Problem
from dswitch.problem.operations import Values

_CALLABLE = "<callable"
_FINGERPRINT = "<values"
_LISTED = 4  # differences in one message
_LEGIBLE = 70  # characters of the longest value that a message shows

# The trials from which a coefficient's digest is made.
_POINTS = 512
_DISTANCES = (1e-2, 6)  # of the nearest and the furthest point, relative to the initial state
_FEW_TIMES = 48  # at which all the points are tried
_FEW_POINTS = slice(255, None, 64)  # which are tried at all the times
_TIMES = 10_000  # enough to notice an edit to one hour of a year
_CALLABLE_TIMES = (1024, 2 * _TIMES)  # the least and the most; between them, one for each decision
_TIMES_AT_ONCE = 512
_OFF_ROUND = 0.6180339887  # keeps them off the round times, at which a jump could fall on either side
_BITS = 24  # that are kept of each value, so that another processor's last bits give the same digest

# A callable cannot be stored, so the problems that were solved in this process are remembered.
_SOLVED: dict[str, Problem] = {}


class _StoredProblem(Problem):
    """A problem that was accepted when it was solved."""

    def _check_unused(self, given: list[str]) -> None:
        """A record has `horizon` and its like as numbers, so parameters that only they used look unused."""


def to_json(problem: Problem) -> str:
    """The problem's keys. A callable stands as a digest of its values on trial points."""
    known = [*problem.coefficients, *problem.names.definitions.values()]

    times = int(np.clip(problem.decisions or 0, *_CALLABLE_TIMES))

    def stand_in(function: object) -> str:
        own = [coefficient for coefficient in known if coefficient.function is function]
        return f"{_CALLABLE} {_digest(problem, own[:1], times)}>"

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


def from_source(source: Mapping[str, Any]) -> Problem:
    """The problem with these keys, which are those of an accepted problem with some numbers changed."""
    return _StoredProblem(**source)


def differences(old: object, new: object) -> str:
    """The keys in which two records differ, in words; empty if there are none."""
    found = list(_differences(old, new, ""))
    more = f"; and {len(found) - _LISTED} more" if len(found) > _LISTED else ""
    return "; ".join(found[:_LISTED]) + more


def _differences(old: object, new: object, key: str) -> Iterator[str]:
    """A phrase for each difference at or under the dotted `key`."""
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        if key.rpartition(".")[2] in ("state", "regime") and set(old) == set(new) and list(old) != list(new):
            yield f"the order of {key} was {', '.join(old)}"
        for name in {**old, **new}:
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}" if key else name)
    elif old != new:
        was, now = ("absent" if value is None else json.dumps(value) for value in (old, new))
        legible = max(len(was), len(now)) < _LEGIBLE and not any(
            mark in was for mark in (_CALLABLE, _FINGERPRINT)
        )
        yield f"{key} was {was} and is now {now}" if legible else f"{key} has changed"


def law_of(problem: Problem) -> dict[str, Any]:
    """What fixes the law of a state that no regime drives, however its coefficients are spelt."""
    regime, names, x = problem.regimes[0], problem.state_names, _trial_points(problem)
    states = {
        state.name: {
            "initial": state.initial,
            "scale": "log" if state.log else "linear",
            "min": str(state.low),
            "max": str(state.high),
            "drift": f"{_FINGERPRINT} {_digest(problem, [drift], x=x)}>",
            "volatility": f"{_FINGERPRINT} {_digest(problem, [volatility], x=x)}>",
        }
        for state, drift, volatility in zip(problem.states, regime.drift, regime.volatility, strict=True)
    }
    pairs = np.argwhere(np.triu(problem.correlation, 1))
    correlation = {f"{names[a]}.{names[b]}": problem.correlation[a, b] for a, b in pairs}
    jumps = {
        jump.name: {
            "draw": jump.draw,
            "rate": f"{_FINGERPRINT} {_digest(problem, [jump.rate])}>",
            "to": {
                names[a]: f"{_FINGERPRINT} {_digest(problem, [to])}>"
                for a, to in zip(jump.axes, jump.to, strict=True)
            },
        }
        for jump in problem.jumps
    }
    return {"horizon": problem.horizon, "state": states, "correlation": correlation} | (
        {"jump": jumps} if jumps else {}
    )


def law_differences(old: dict[str, Any], new: dict[str, Any]) -> str:
    """How two results of `law_of` differ, in words; empty if they do not.

    Digests are taken around the initial state, so they are compared only once the rest agrees.
    """

    def outline(law: dict[str, Any]) -> dict[str, Any]:
        blank = {"drift": None, "volatility": None}
        states = {name: state | blank for name, state in law["state"].items()}
        return law | {
            "state": states,
            "jump": {name: jump["draw"] for name, jump in law.get("jump", {}).items()},
        }

    return differences(outline(old), outline(new)) or differences(old, new)


def _digest(
    problem: Problem, coefficients: list[Coefficient], times: int = _TIMES, x: list[np.ndarray] | None = None
) -> str:
    """A hash of the coefficients' values: at many points and a few times, and at a few points and `times`.

    Stores hold these hashes, so nothing that goes into one may change. `x` has the trial points, if
    they are at hand.
    """
    x = x or _trial_points(problem)
    digest = hashlib.sha256()
    for coefficient in coefficients:
        trials: list[tuple[Values, list[np.ndarray]]] = [(0.0, x)]
        if "t" in coefficient.uses:
            trials = [(t, x) for t in np.linspace(0, problem.horizon, _FEW_TIMES).tolist()]
            dense = (np.arange(times) + _OFF_ROUND) * problem.horizon / times
            few = [points[_FEW_POINTS, None] for points in x]
            trials += [(part, few) for part in np.array_split(dense, math.ceil(times / _TIMES_AT_ONCE))]
        for t, points in trials:
            mantissa, exponent = np.frexp(
                problem.scope(t, points, _trial_levels(problem, points), _trial_draws(points))[coefficient]
            )
            rounded = np.ldexp(np.round(mantissa * 2**_BITS), exponent) + 0.0  # which turns -0 into 0
            digest.update(np.nan_to_num(rounded).tobytes())
    return digest.hexdigest()[:16]


def _trial_draws(points: list[np.ndarray]) -> np.ndarray:
    """A jump's draw for each point, from -3 to 6."""
    return np.asarray(9 * (np.arange(points[0].size) * _OFF_ROUND**2 % 1) - 3).reshape(points[0].shape)


def _trial_levels(problem: Problem, points: list[np.ndarray]) -> np.ndarray | None:
    """A level of the stock for each point, spread between its limits at time 0."""
    if problem.stock is None:
        return None
    stock, scope = problem.stock, problem.scope(0.0, points)
    reach = 100 * (1 + abs(stock.initial))
    low, high = np.nan_to_num([scope[stock.low], scope[stock.high]], posinf=reach, neginf=-reach)
    return np.asarray(
        low + (high - low) * (np.arange(points[0].size) * _OFF_ROUND % 1).reshape(points[0].shape)
    )


def _trial_points(problem: Problem) -> list[np.ndarray]:
    """Fixed points for each state, ever further from its initial value: by factors and by shifts in turn."""
    rng = np.random.default_rng(0)
    spread = rng.uniform(-1, 1, (len(problem.states), _POINTS)) * np.geomspace(*_DISTANCES, _POINTS)
    even = np.arange(_POINTS) % 2 == 0
    x = []
    for state, distance in zip(problem.states, spread, strict=True):
        scaled = state.initial * np.exp(distance)
        shifted = state.initial + distance * (1 + abs(state.initial))
        x.append(np.clip(np.where(state.log | even, scaled, shifted), state.low, state.high))
    return x
