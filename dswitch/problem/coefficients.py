"""A coefficient: a number, an expression or a NumPy callable, evaluated on a block of points."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from dswitch.errors import InputError
from dswitch.problem.curves import Curve
from dswitch.problem.operations import JUMPING, OPERATIONS, ROUGH, Values, without_rounding
from dswitch.problem.parser import Instruction

if TYPE_CHECKING:
    from dswitch.problem.names import Names

_RUNAWAY = 1e30  # a state beyond this has grown without bound, whatever its units


@dataclass(frozen=True)
class Coefficient:
    """A profit, cost, gain, drift, volatility or definition. `scope[coefficient]` gives its values.

    Two coefficients are equal when they compute the same thing in the same way.
    """

    key: str = field(compare=False)  # its place in the problem, such as regime.on.profit
    program: tuple[Instruction, ...]  # an expression in postfix order; for a callable, its arguments
    function: Callable[..., Values] | None = None
    uses: frozenset[str] = field(default=frozenset(), compare=False)  # states and "t", at any remove
    rough: bool = field(default=False, compare=False)  # known to have a kink or a jump in a state
    depth: int = field(default=0, compare=False)  # the longest chain of definitions beneath it
    opaque: bool = field(default=False, compare=False)  # a callable at any remove, so perhaps rough

    @property
    def constant(self) -> float | None:
        """Its value, if that is the same at every time and state."""
        what = self.program[0].what if len(self.program) == 1 and self.function is None else None
        return what if isinstance(what, float) else None

    def __call__(self, scope: "Scope") -> Values:
        """Run the program on a stack, or call the function."""
        if self.function is not None:
            return self._call(self.function, {str(name): scope[str(name)] for name, _ in self.program})
        stack: list[Values] = []
        for position, (what, arity) in enumerate(self.program):
            if arity:
                arguments = stack[-arity:]
                del stack[-arity:]
                if scope.kinks is not None and what in ROUGH:
                    scope.kinks[self, position] = (str(what), arguments)
                if what in JUMPING and (scope.has_round_numbers or not any(map(np.ndim, arguments))):
                    stack.append(without_rounding(str(what), *arguments))
                else:
                    stack.append(OPERATIONS[str(what)](*arguments))
            else:
                stack.append(what if isinstance(what, float) else scope[what])
        return stack[0]

    def _call(self, function: Callable[..., Values], arguments: dict[str, Values]) -> np.ndarray:
        """The user's function, on arrays of one shape and one time at a call."""
        shape = np.broadcast_shapes(*map(np.shape, arguments.values()))
        if np.ndim(arguments.get("t", 0.0)):  # callables are promised a scalar t
            full = {n: np.broadcast_to(a, shape) if np.ndim(a) else a for n, a in arguments.items()}
            result = np.empty(shape)
            for t in np.unique(arguments["t"]):
                now = full["t"] == t
                part = {n: a[now] if np.ndim(a) else a for n, a in full.items()}
                result[now] = self._call(function, part | {"t": float(t)})
            return result
        try:
            # Full, private copies: the callable may stack its arguments, or write to them.
            copies = {n: np.broadcast_to(a, shape).copy() if np.ndim(a) else a for n, a in arguments.items()}
            result = function(**copies)
            if result is None or np.iscomplexobj(result):
                raise TypeError("it must return real numbers")
            return np.broadcast_to(np.asarray(result, dtype=float), shape)
        except Exception as error:
            raise InputError(
                f"{self.key}: the callable failed with {type(error).__name__}: {error}. It is given NumPy "
                "arrays, and must return a number or an array of their shape (np.where for if, "
                "np.log for math.log)."
            ) from error


class Scope(dict[Any, Values]):
    """The values of names and coefficients on one block of points, each worked out when first used."""

    def __init__(
        self, names: "Names", curves: Mapping[str, Curve], t: Values, states: Mapping[str, Values]
    ) -> None:
        super().__init__(states, t=t)
        self.names, self.curves, self.states = names, curves, list(states)
        # Set where t, a level or a chain is an array of round numbers. Single numbers are always such.
        self.has_round_numbers = False
        # Set to a dict to collect the arguments of min, max, abs and comparisons as they are met.
        self.kinks: dict[tuple[Coefficient, int], tuple[str, list[Values]]] | None = None

    def __missing__(self, name: str | Coefficient) -> Values:
        if isinstance(name, Coefficient):
            with np.errstate(all="ignore"):
                value = name(self)
        elif name in self.curves:
            value = self.curves[name](self["t"])
        elif name in self.names.numbers:
            value = self.names.numbers[name]
        else:
            value = self.names.definitions[name](self)
        self[name] = value
        return value

    def checked(self, coefficient: Coefficient, *, may_forbid: bool = False) -> Values:
        """The coefficient's values, which must be finite; a cost may also be +inf."""
        value = self[coefficient]
        good = value > -np.inf if may_forbid else np.isfinite(value)
        # A constant's test gives no array, and `all` would take longer than the rest.
        all_good = good.all() if isinstance(good, np.ndarray) else good
        if not all_good:
            raise InputError(self._describe_bad_point(coefficient, good))
        return value

    def at_a_bad_point(self, coefficient: Coefficient, good: Values) -> tuple[float, str]:
        """The coefficient's value at one of the points that are not `good`, and " at x = ..." if it
        varies."""
        value, point = self._bad_point(coefficient, good)
        place = ", ".join(f"{name} = {x:.6g}" for name, x in point.items())
        return value, f" at {place}" if place else ""

    def _bad_point(self, coefficient: Coefficient, good: Values) -> tuple[float, dict[str, float]]:
        axes = ["t", *self.states]
        shape = np.broadcast_shapes(np.shape(good), *(np.shape(self[name]) for name in axes)) or (1,)
        bad = np.argwhere(~np.broadcast_to(good, shape))
        middle = tuple(bad[len(bad) // 2])

        def there(name: str | Coefficient) -> float:
            return float(np.broadcast_to(self[name], shape)[middle])

        return there(coefficient), {name: there(name) for name in axes if name in coefficient.uses}

    def _describe_bad_point(self, coefficient: Coefficient, good: Values) -> str:
        """A message about one of the points that are not `good`, with the likely cause."""
        value, point = self._bad_point(coefficient, good)
        place = ", ".join(f"{name} = {x:.6g}" for name, x in point.items())
        runaways = [name for name, x in point.items() if abs(x) > _RUNAWAY]
        if runaways and np.isinf(value):
            return (
                f"{coefficient.key} overflows at {place}: paths of {runaways[0]} grow without bound. "
                "Check the signs and units of its drift and volatility, or set a min and a max."
            )
        found = "NaN" if np.isnan(value) else f"infinite ({value})"
        where = f" at {place}, where the process goes" if place else ""
        return (
            f"{coefficient.key} is {found}{where}. "
            "Look for a log, root or power of a negative number, or a division by zero. Guard it with "
            'where() or max(), or bound the state with min, max or scale = "log".'
        )
