"""The names that a problem declares, and the compiler of coefficients against them."""

import inspect
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from dswitch.errors import InputError, suggestion
from dswitch.problem.coefficients import Coefficient
from dswitch.problem.operations import OPERATIONS, ROUGH
from dswitch.problem.parser import MAX_DEPTH, Instruction, parse
from dswitch.problem.slips import check_not_date

_LARGEST = 1e308
_NAME_ARGUMENTS = "Name its arguments after the states, t, parameters, definitions or curves that it uses"


class Names:
    """Parameters, curves, states and definitions. A coefficient may use those that are declared before it."""

    def __init__(self) -> None:
        self.numbers: dict[str, float] = {}  # parameters, and definitions that are constant
        self.variables: dict[str, frozenset[str]] = {}  # each with the states and time that it depends on
        self.definitions: dict[str, Coefficient] = {}  # those that are not constant
        self._mentions: dict[str, set[str]] = {}  # by the key of each coefficient, the names written in it

    def __iter__(self) -> Iterator[str]:
        return iter([*self.variables, *self.numbers])

    def __contains__(self, name: object) -> bool:
        return name in self.variables or name in self.numbers

    def __len__(self) -> int:
        return len(self.variables) + len(self.numbers)

    def define(self, name: str, coefficient: Coefficient) -> None:
        """Let later coefficients use this one by name."""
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
        """The coefficient for a number, an expression or a callable. Messages call it by its dotted `key`."""
        check_not_date(source, key)
        if isinstance(source, numbers.Real) and not isinstance(source, bool):
            program = [Instruction(_as_float(source))]
        elif isinstance(source, str):
            program = parse(source, key, self)
        elif callable(source):
            program = [Instruction(name) for name in self._arguments(source, key)]
        else:
            raise InputError(f"{key}: expected a number or an expression in quotes, and found {source!r}.")
        self._mentions.setdefault(key, set()).update(_names_in(program))
        if not callable(source):
            return self._fold(program, key)
        uses = self._uses(program)
        return Coefficient(key, tuple(program), source, uses, depth=self._depth(program), opaque=True)

    def number(self, source: object, key: str, *, finite: bool = True) -> float:
        """The value of a number, or of an expression in the parameters."""
        value = self.compile(source, key).constant
        if value is None or math.isnan(value) or (finite and math.isinf(value)):
            raise InputError(
                f"{key}: expected a finite number, or arithmetic on parameters; found {source!r}."
            )
        return value

    def mentioned(self, key: str) -> set[str]:
        """The names that are written in the entry with this dotted key."""
        return self._mentions.get(key, set())

    def mentioning(self, name: str) -> list[str]:
        """The dotted keys of the entries that depend on a name, directly or through other names."""
        found, pending = list[str](), [name]
        while pending:
            name = pending.pop()
            for key in (key for key, names in self._mentions.items() if name in names and key not in found):
                found.append(key)
                section, _, own = key.partition(".")
                pending += [own] if section in ("parameters", "define") else []
        return found

    def unused(self) -> dict[str, str]:
        """The dotted key, by name, of each parameter and definition that bears on nothing in the problem."""
        unused, pending = {}, []
        for key in self._mentions:
            section, _, name = key.partition(".")
            if section in ("parameters", "define"):
                unused[name] = key
            else:
                pending.append(key)
        while pending:
            pending += [unused.pop(name) for name in self._mentions[pending.pop()] if name in unused]
        return unused

    def _fold(self, program: Sequence[Instruction], key: str) -> Coefficient:
        """Work out the constant parts of an expression, and find what the rest depends on."""
        folded: list[Instruction] = []
        uses: list[frozenset[str]] = []  # for each value on the stack
        definitions = self._definitions_in(program)
        rough = any(definition.rough for definition in definitions)
        for what, arity in program:
            if not arity:
                folded.append(Instruction(self.numbers.get(what, what) if isinstance(what, str) else what))
                uses.append(self._uses(folded[-1:]))
                continue
            uses[-arity:] = [frozenset().union(*uses[-arity:])]
            arguments = [argument.what for argument in folded[-arity:]]
            if what == "interp":
                _check_rising(arguments[1:], key)
            if all(isinstance(argument, float) for argument in arguments):
                with np.errstate(all="ignore"):
                    folded[-arity:] = [Instruction(float(OPERATIONS[str(what)](*arguments)))]
            else:
                folded.append(Instruction(what, arity))
                if what in ROUGH and uses[-1] - {"t"}:
                    rough = True
        opaque = any(definition.opaque for definition in definitions)
        return Coefficient(key, tuple(folded), None, uses[0], rough, self._depth(folded), opaque)

    def _arguments(self, function: Callable[..., object], key: str) -> list[str]:
        """The names that a callable takes. With **keywords, it takes them all."""
        try:
            parameters = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):
            raise InputError(f"{key}: the callable has no signature. {_NAME_ARGUMENTS}.") from None
        taken: list[str] = []
        for parameter in parameters:
            name = parameter.name
            if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.VAR_POSITIONAL):
                raise InputError(f"{key}: the callable's argument '{name}' is positional. {_NAME_ARGUMENTS}.")
            if parameter.kind is parameter.VAR_KEYWORD:
                taken += [other for other in self if other not in taken]
            elif name in self:
                taken.append(name)
            elif parameter.default is parameter.empty:
                raise InputError(
                    f"{key}: unknown argument '{name}'. {_NAME_ARGUMENTS}. {suggestion(name, self)}"
                )
        return taken

    def _uses(self, program: Sequence[Instruction]) -> frozenset[str]:
        """The states, and "t", on which a program's names depend."""
        return frozenset().union(*(self.variables.get(name, ()) for name in _names_in(program)))

    def _definitions_in(self, program: Sequence[Instruction]) -> list[Coefficient]:
        return [self.definitions[name] for name in _names_in(program) if name in self.definitions]

    def _depth(self, program: Sequence[Instruction]) -> int:
        """The longest chain of definitions beneath a program."""
        return max((1 + definition.depth for definition in self._definitions_in(program)), default=0)


def _check_rising(points: Sequence[object], key: str) -> None:
    """Refuse an interp whose points are all numbers, and whose x fall. Others give NaN where theirs do."""
    numbers = [point for point in points if isinstance(point, float)]
    if len(numbers) == len(points) and (np.diff(numbers[::2]) < 0).any():
        raise InputError(f"{key}: the x of interp(x, x0, y0, x1, y1, ...) must rise, and are {numbers[::2]}.")


def _names_in(program: Sequence[Instruction]) -> list[str]:
    return [what for what, arity in program if not arity and isinstance(what, str)]


def _as_float(number: Any) -> float:
    """A number at the end of the floats' range is infinite, and so is an integer beyond it."""
    if number > _LARGEST:
        return math.inf
    return -math.inf if number < -_LARGEST else float(number)
