"""The grammar of expressions: text in, a postfix program out.

Nothing here or downstream hands text to Python, so a problem file can run no code.
"""

import re
from collections.abc import Collection
from typing import NamedTuple, NoReturn

from dswitch.errors import InputError, suggestion
from dswitch.problem.operations import CONSTANTS, FUNCTIONS

MAX_DEPTH = 100
MAX_LENGTH = 20_000
_SHOWN = 80  # characters of an expression in a message

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)"
    r"|(?P<symbol>\*\*|//|<=|>=|==|!=|\S))"
)
# How tightly each kind of operator binds, from the loosest.
_OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 9)
_BINDING = {
    "or": _OR,
    "and": _AND,
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARE),
    **dict.fromkeys(("+", "-"), _SUM),
    **dict.fromkeys(("*", "/", "//", "%"), _PRODUCT),
    "^": _POWER,
}
_ADVICE = {
    "=": "Compare with ==.",
    "&": "Write 'and'.",
    "|": "Write 'or'.",
    "if": "Write where(condition, a, b).",
    ",": "Write decimals with a point.",
    **dict.fromkeys("\u2212\u2013\u2014", "Use the plain minus sign, -."),
}


class Instruction(NamedTuple):
    """Push a number or a name's value (`arity` 0), or apply an operation to the top of the stack."""

    what: str | float
    arity: int = 0


def parse(text: str, key: str, names: Collection[str]) -> list[Instruction]:
    """The program for an expression in these names. Messages call it by its dotted `key`."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"{key}: over the limit of {MAX_LENGTH} characters. Name its parts in [define].")
    parser = _Parser(text, key, names)
    program = parser.expression(0, 0)
    if parser.peek():
        parser.unexpected("an operator")
    return program


class _Token(NamedTuple):
    kind: str | None  # "number", "name" or "symbol"; None after the last
    text: str
    end: int  # its position in the expression


class _Parser:
    """Recursive descent with precedence climbing. Each method takes tokens, and returns their program."""

    def __init__(self, text: str, key: str, names: Collection[str]) -> None:
        self.text, self.key, self.names = text, key, names
        self.tokens = [_Token(m.lastgroup, m[0].strip(), m.end()) for m in _TOKEN.finditer(text.rstrip())]
        self.tokens.append(_Token(None, "", len(text)))
        self.at = 0

    def peek(self) -> str:
        """The next token, which is empty at the end."""
        token = self.tokens[self.at].text
        return "^" if token == "**" else token

    def accept(self, token: str) -> bool:
        """Take the next token if it is this one."""
        if self.peek() != token:
            return False
        self.at += 1
        return True

    def fail(self, cause: str) -> NoReturn:
        shown = self.text if len(self.text) <= _SHOWN else self.text[: _SHOWN - 3] + "..."
        raise InputError(f"{self.key} = {shown!r}: {cause}")

    def unexpected(self, wanted: str) -> NoReturn:
        """Fail at the next token, with advice on what its writer may have meant."""
        kind, token, end = self.tokens[self.at]
        if not token:
            self.fail(f"bad syntax: it ends where {wanted} should follow.")
        if token in ".[]{}'\":;@`\\":
            advice = "That is not allowed: an expression is arithmetic, and cannot run code."
        else:
            advice = _ADVICE.get(token, "Multiply with *." if kind != "symbol" or token == "(" else "")
        column = end - len(token) + 1
        self.fail(f"bad syntax: found {token!r} at character {column}, expected {wanted}. {advice}".strip())

    def expression(self, weakest: int, depth: int) -> list[Instruction]:
        """Operands, joined by the operators that bind more tightly than `weakest`."""
        if depth > MAX_DEPTH:
            self.fail(f"nested over the depth limit of {MAX_DEPTH}. Name its parts in [define].")
        program = self.operand(depth)
        compared: list[Instruction] = []  # the right side of a comparison just before
        while (binding := _BINDING.get(symbol := self.peek(), 0)) > weakest:
            self.at += 1
            right = self.expression(_SIGN if binding == _POWER else binding, depth + 1)
            if binding == _COMPARE and compared:  # a < b < c is a < b and b < c
                program += [*compared, *right, Instruction(symbol, 2), Instruction("and", 2)]
            else:
                program += [*right, Instruction(symbol, 2)]
            if len(program) > MAX_LENGTH:
                self.fail(f"over the limit of {MAX_LENGTH} operations. Name its parts in [define].")
            compared = right if binding == _COMPARE else []
        return program

    def operand(self, depth: int) -> list[Instruction]:
        """A number, a name, a call, a bracket, or a sign or `not` with what it applies to."""
        kind, token, _ = self.tokens[self.at]
        if self.accept("-"):
            return [*self.expression(_SIGN, depth + 1), Instruction("negate", 1)]
        if self.accept("+"):
            return self.expression(_SIGN, depth + 1)
        if self.accept("not"):
            return [*self.expression(_NOT, depth + 1), Instruction("not", 1)]
        if self.accept("("):
            program = self.expression(0, depth + 1)
            if not self.accept(")"):
                self.unexpected("')'")
            return program
        if kind not in ("number", "name") or token in _BINDING:
            self.unexpected("a number, a name or '('")
        self.at += 1
        if kind == "number":
            return [Instruction(float(token))]
        if self.peek() == "(":
            return self.call(token, depth)
        if token in self.names:
            return [Instruction(token)]
        if token in CONSTANTS:
            return [Instruction(CONSTANTS[token])]
        if token in FUNCTIONS:
            self.fail(f"'{token}' is a function. Write {token}(...).")
        self.fail(f"unknown name '{token}'. {suggestion(token, [*self.names, *CONSTANTS])}")

    def call(self, name: str, depth: int) -> list[Instruction]:
        """A function's arguments, from its opening bracket."""
        if name not in FUNCTIONS:
            if name in self.names:
                self.fail(f"'{name}' is not a function. Write {name} alone, or {name} * (...).")
            self.fail(
                f"unknown function '{name}'; other calls are not allowed. {suggestion(name, FUNCTIONS)}"
            )
        self.at += 1
        program, count = [], 0
        while not self.accept(")"):
            program += self.expression(0, depth + 1)
            count += 1
            if not self.accept(",") and self.peek() != ")":
                self.unexpected("',' or ')'")
        if name == "interp" and (count < 3 or count % 2 == 0):
            self.fail(
                f"interp takes x and then pairs, as in interp(x, x0, y0, x1, y1), and was given {count}."
            )
        wanted = FUNCTIONS[name]
        fits = count == wanted if wanted else count > 0
        if not fits:
            self.fail(f"{name} takes {wanted or 'one or more'} argument(s), and was given {count}.")
        return [*program, Instruction(name, count)]
