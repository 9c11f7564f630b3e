"""Where coefficients turn: the places along a line at which they may jump, kink or change quickly.

A feature can be narrower than any grid, so sampling a coefficient's values is not enough. An expression
gives it away all the same: `106 < s and s < 107` is zero almost everywhere, but each comparison has
one answer on a whole half-line, so bisection finds both edges. A callable shows only its values, and is
searched for places where their second differences stand out.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from dswitch.problem.coefficients import Coefficient, Scope
from dswitch.problem.names import Names
from dswitch.problem.operations import COMPARISONS, OPERATIONS, ROUGH

HUGE = 1e100  # stands for an infinite cost, so that differences can be taken
_LINEAR = ("+", "-", "*", "negate")
_HAVE_ZEROS = ("+", "-", "log")
_STANDS_OUT = 8  # a second difference this many times its neighbours' median marks a jump or a kink
_LEAST_TO_COMPARE = 8
_ROUNDING = 1e-13
_MOST_SAMPLES = 2**23  # with more, as in sin(1 / x), the search stops at the width that it has reached

ScopeOn = Callable[[np.ndarray, np.ndarray], Scope]
"""From lines (row, 1) and positions on them (row, sample), the names' values there."""


class TurningPoints(NamedTuple):
    """In order of line, and then of position. Each is the first place found beyond its turn."""

    line: np.ndarray
    position: np.ndarray


def may_turn(coefficient: Coefficient, names: Names, variable: str, is_positive: bool = False) -> bool:
    """False if a search along a state, or `t`, is sure to find nothing of note.

    That is so for a polynomial, and for smooth functions of a positive state in which nothing is added.
    """
    if variable not in coefficient.uses:
        return False
    if coefficient.opaque:
        return True
    varies, has_zero = list[bool](), list[bool]()  # for each entry of the expression's stack
    for what, arity in coefficient.program:
        if not arity:
            definition = names.definitions.get(str(what))
            if definition is not None and may_turn(definition, names, variable, is_positive):
                return True
            varies.append(variable in names.variables.get(str(what), ()))
            has_zero.append(varies[-1] and not (is_positive and what == variable))
            continue
        any_varies, any_zero = any(varies[-arity:]), any(has_zero[-arity:])
        is_linear = what in _LINEAR or (what == "/" and not varies[-1])
        if (any_varies and what in ROUGH) or (any_zero and not is_linear):
            return True
        varies[-arity:], has_zero[-arity:] = [any_varies], [any_zero or (any_varies and what in _HAVE_ZEROS)]
    return False


class Search(NamedTuple):
    """A search of some coefficients.

    With `alone`, it looks only at the parts of expressions that depend on that one variable, whose turning
    points are the same on every line. With `smooth`, it also finds the zeros of sums and states, on which
    a smooth peak or step such as exp(-((s - 106) / 0.1)^2) is centred.
    """

    coefficients: Sequence[Coefficient]
    alone: str | None = None
    smooth: bool = True

    def run(self, scope_on: ScopeOn, lines: int, edges: np.ndarray, splits: Sequence[int]) -> TurningPoints:
        """Search each cell between `edges` on each line: cut it into splits[0] parts, then each part that
        holds a turning point into splits[1], and so on.

        What is found in a cell does not depend on which other cells and lines are searched with it.
        """
        line = np.repeat(np.arange(lines), len(edges) - 1)
        low, high = np.tile(edges[:-1], lines), np.tile(edges[1:], lines)
        for split in splits:
            parts = max(split, _LEAST_TO_COMPARE) if self._callables else split
            # One more sample at each end gives every part a second difference on both sides.
            samples = low[:, None] + (high - low)[:, None] * (np.arange(-1, parts + 2) / parts)
            samples[:, -2] = high
            row, part = np.nonzero(self._turns(scope_on, line[:, None], samples))
            line, low, high = line[row], samples[row, part + 1], samples[row, part + 2]
            if not 0 < len(line) * splits[-1] <= _MOST_SAMPLES:
                break
        is_new = np.ones(len(line), bool)
        is_new[1:] = (np.diff(line) != 0) | (low[1:] - high[:-1] > 2 * (high - low)[1:])
        return TurningPoints(line[is_new], high[is_new])

    @property
    def _callables(self) -> list[Coefficient]:
        return [] if self.alone else [c for c in self.coefficients if c.opaque]

    def _turns(self, scope_on: ScopeOn, line: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Which of the parts between the inner samples (row, part) hold a turning point."""
        found = np.zeros((len(samples), samples.shape[1] - 3), bool)
        with np.errstate(all="ignore"):
            scope, labels = scope_on(line, samples), list[Any]()
            for coefficient in self.coefficients:
                self._label(coefficient, scope, labels, set())
            for label in labels:
                if np.shape(label)[-1:] == samples.shape[-1:]:
                    found |= np.abs(label[..., 2:-1] - label[..., 1:-2]) > 0  # False beside a NaN
            for coefficient in self._callables:
                values = np.broadcast_to(np.clip(scope[coefficient], -HUGE, HUGE), samples.shape)
                bend = np.abs(np.diff(values, 2))
                usual = _STANDS_OUT * np.median(bend, axis=1, keepdims=True)
                odd = bend > usual + _ROUNDING * np.abs(values).max(axis=1, keepdims=True)
                found |= odd[:, :-1] | odd[:, 1:]
        return found

    def _label(self, coefficient: Coefficient, scope: Scope, labels: list[Any], seen: set[str]) -> None:
        """Evaluate an expression, and add to `labels` the branch that each of its operations takes."""
        names, stack = scope.names, list[tuple[Any, frozenset[str]]]()
        for what, arity in coefficient.program:
            name = str(what)
            if isinstance(what, float):
                stack.append((what, frozenset()))
            elif not arity:
                if name in names.definitions and name not in seen:
                    seen.add(name)
                    self._label(names.definitions[name], scope, labels, seen)
                stack.append((scope[name], names.variables.get(name, frozenset())))
                if self.smooth and name in scope.states and name not in seen and self.alone in (None, name):
                    seen.add(name)
                    labels.append(np.sign(scope[name]))
            else:
                arguments = [value for value, _ in stack[-arity:]]
                uses = frozenset().union(*(used for _, used in stack[-arity:]))
                result = OPERATIONS[name](*arguments)
                stack[-arity:] = [(result, uses)]
                is_wanted = name in ROUGH or (self.smooth and name in _HAVE_ZEROS)
                if is_wanted and uses and (self.alone is None or uses == {self.alone}):
                    labels.append(_branch(name, arguments, result))


def _branch(operation: str, arguments: list[Any], result: Any) -> Any:
    """A number that is constant wherever the operation is smooth and, for a sum, keeps its sign."""
    if operation in COMPARISONS:
        return np.sign(arguments[0] - arguments[1])
    if operation in ("min", "max"):
        return reduce(np.maximum, (float(i) * (value == result) for i, value in enumerate(arguments)))
    if operation == "interp":
        return sum(1.0 * (arguments[0] >= knot) for knot in arguments[1::2])
    if operation == "abs":
        return np.sign(arguments[0])
    if operation == "%":
        return np.floor_divide(*arguments)
    return result if operation in ROUGH else np.sign(result)
