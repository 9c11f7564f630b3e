"""A coefficient: a number, an expression or a NumPy callable, evaluated on a block of points."""

import inspect
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dswitch.errors import InputError, suggestion
from dswitch.problem.operations import OPERATIONS, ROUGH
from dswitch.problem.parser import MAX_DEPTH, Instruction, parse
from dswitch.problem.slips import check_not_date


@dataclass(frozen=True)
class Coefficient:
    """Two coefficients are equal when they compute the same thing in the same way."""

    key: str = field(compare=False)
    program: tuple[Instruction, ...]  # for a callable, its arguments
    function: Callable[..., Any] | None = None
    uses: frozenset[str] = field(default=frozenset(), compare=False)  # states and "t", at any remove
    rough: bool = field(default=False, compare=False)  # known to have a kink or a jump in a state
    depth: int = field(default=0, compare=False)  # the longest chain of definitions beneath it
    opaque: bool = field(default=False, compare=False)  # a callable at any remove, so perhaps rough

    @property
    def constant(self) -> float | None:
        what = self.program[0].what if len(self.program) == 1 and self.function is None else None
        return what if isinstance(what, float) else None

    def __call__(self, scope: "Scope") -> Any:
        if self.function is not None:
            return self._call(self.function, {str(name): scope[name] for name, _ in self.program})
        stack: list[Any] = []
        for position, (what, arity) in enumerate(self.program):
            if arity:
                arguments = stack[-arity:]
                del stack[-arity:]
                if scope.kinks is not None and what in ROUGH:
                    scope.kinks[self, position] = (str(what), arguments)
                stack.append(OPERATIONS[str(what)](*arguments))
            else:
                stack.append(what if isinstance(what, float) else scope[what])
        return stack[0]

    def _call(self, function: Callable[..., Any], arguments: dict[str, Any]) -> np.ndarray:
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


class Names:
    """The names that coefficients may use, and the compiler of coefficients against them."""

    def __init__(self) -> None:
        self.numbers: dict[str, float] = {}
        self.variables: dict[str, frozenset[str]] = {}  # each with the states and time that it depends on
        self.definitions: dict[str, Coefficient] = {}
        self._mentions: dict[str, set[str]] = {}  # by the key of each coefficient, the names written in it

    def __iter__(self) -> Iterator[str]:
        return iter([*self.variables, *self.numbers])

    def __contains__(self, name: object) -> bool:
        return name in self.variables or name in self.numbers

    def __len__(self) -> int:
        return len(self.variables) + len(self.numbers)

    def unused(self) -> dict[str, str]:
        """The dotted key, by name, of each parameter and definition that bears on nothing in the problem."""
        named = {}
        for key in self._mentions:
            section, _, name = key.partition(".")
            if section in ("parameters", "define"):
                named[name] = key
        own = set(named.values())
        pending = [key for key in self._mentions if key not in own]
        while pending:
            pending += [named.pop(name) for name in self._mentions[pending.pop()] if name in named]
        return named

    def define(self, name: str, coefficient: Coefficient) -> None:
        if coefficient.depth >= MAX_DEPTH:
            raise InputError(
                f"{coefficient.key}: definitions are chained over the limit of {MAX_DEPTH} deep."
            )
        if coefficient.constant is not None:
            self.numbers[name] = coefficient.constant
        else:
            self.definitions[name] = coefficient
            self.variables[name] = coefficient.uses

    def compile(self, source: object, key: str) -> Coefficient:
        check_not_date(source, key)
        mentions = self._mentions.setdefault(key, set())
        if isinstance(source, numbers.Real) and not isinstance(source, bool):
            number: Any = source  # perhaps an integer that is too large for a float
            number = np.inf if number > 1e308 else -np.inf if number < -1e308 else float(number)
            return Coefficient(key, (Instruction(number),))
        if isinstance(source, str):
            program = parse(source, key, self)
            mentions.update(str(what) for what, arity in program if not arity)
            return self._fold(program, key)
        if callable(source):
            wrapped = self._wrap(source, key)
            mentions.update(str(what) for what, _ in wrapped.program)
            return wrapped
        raise InputError(f"{key}: expected a number or an expression in quotes, and found {source!r}.")

    def _depth(self, program: Sequence[Instruction]) -> int:
        used = (self.definitions.get(str(what)) for what, arity in program if not arity)
        return max((1 + definition.depth for definition in used if definition), default=0)

    def _fold(self, program: list[Instruction], key: str) -> Coefficient:
        """Work out the constant parts, and find what the rest depends on."""
        folded: list[Instruction] = []
        uses: list[frozenset[str]] = []
        rough = opaque = False
        for what, arity in program:
            if not arity:
                name = str(what)
                folded.append(Instruction(self.numbers.get(name, what) if name == what else what))
                uses.append(self.variables.get(name, frozenset()) if name == what else frozenset())
                rough |= name in self.definitions and self.definitions[name].rough
                opaque |= name in self.definitions and self.definitions[name].opaque
                continue
            uses[-arity:] = [frozenset().union(*uses[-arity:])]
            if all(isinstance(argument.what, float) for argument in folded[-arity:]):
                with np.errstate(all="ignore"):
                    value = OPERATIONS[str(what)](*(argument.what for argument in folded[-arity:]))
                folded[-arity:] = [Instruction(float(value))]
            else:
                rough |= what in ROUGH and bool(uses[-1] - {"t"})
                folded.append(Instruction(what, arity))
        return Coefficient(key, tuple(folded), None, uses[0], rough, self._depth(folded), opaque)

    def _wrap(self, function: Callable[..., Any], key: str) -> Coefficient:
        advice = "Name its arguments after the states, t, parameters, definitions or curves that it uses"
        try:
            parameters = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):
            raise InputError(f"{key}: the callable has no signature. {advice}.") from None
        known = self
        taken: list[str] = []
        for p in parameters:
            if p.kind in (p.POSITIONAL_ONLY, p.VAR_POSITIONAL):
                raise InputError(f"{key}: the callable's argument '{p.name}' is positional. {advice}.")
            if p.kind is p.VAR_KEYWORD:
                taken += [name for name in known if name not in taken]
            elif p.name in known:
                taken.append(p.name)
            elif p.default is p.empty:
                raise InputError(f"{key}: unknown argument '{p.name}'. {advice}. {suggestion(p.name, known)}")
        program = tuple(map(Instruction, taken))
        uses = frozenset().union(*(self.variables.get(name, frozenset()) for name in taken))
        return Coefficient(key, program, function, uses, depth=self._depth(program), opaque=True)


class Scope(dict[Any, Any]):
    """The value of every name on one block of points. Each is worked out once, when first used."""

    def __init__(self, names: Names, curves: Mapping[str, Any], t: Any, states: Mapping[str, Any]) -> None:
        super().__init__(states, t=t)
        self.names, self.curves, self.states = names, curves, list(states)
        # Set to a dict to collect the arguments of min, max, abs and comparisons as they are met.
        self.kinks: dict[tuple[Coefficient, int], tuple[str, list[Any]]] | None = None

    def __missing__(self, name: Any) -> Any:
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

    def checked(self, coefficient: Coefficient, *, may_forbid: bool = False) -> Any:
        """The coefficient's values, which must be finite; a cost may also be +inf."""
        value = self[coefficient]
        good = value > -np.inf if may_forbid else np.isfinite(value)
        if good.all() if isinstance(good, np.ndarray) else good:
            return value
        shape = np.broadcast_shapes(np.shape(good), *(np.shape(self[n]) for n in ["t", *self.states]))
        bad = np.argwhere(~np.broadcast_to(good, shape or (1,)))
        at = tuple(bad[len(bad) // 2])

        def pick(array: Any) -> float:
            return float(np.broadcast_to(array, shape or (1,))[at])

        used = [name for name in ["t", *self.states] if name in coefficient.uses]
        place = ", ".join(f"{name} = {pick(self[name]):.6g}" for name in used)
        for name in (name for name in used if abs(pick(self[name])) > 1e30 and abs(pick(value)) == np.inf):
            raise InputError(
                f"{coefficient.key} overflows at {place}: paths of {name} grow without bound. "
                "Check the signs "
                "and units of its drift and volatility, or set a min and a max."
            )
        found = "NaN" if np.isnan(pick(value)) else f"infinite ({pick(value)})"
        raise InputError(
            f"{coefficient.key} is {found}"
            + (f" at {place}, where the process goes. " if place else ". ")
            + "Look for a log, root or power of a negative number, or a division by zero. Guard it with "
            'where() or max(), or bound the state with min, max or scale = "log".'
        )
