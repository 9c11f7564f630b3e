"""The table `[stock.NAME]` of a problem, checked and compiled: what is stored, burnt or taken."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from dswitch.errors import InputError
from dswitch.inputs import keys
from dswitch.problem.coefficients import Coefficient
from dswitch.problem.names import Names

_KEYS = ("initial", "min", "max", "final", "move", "loss", "buy", "sell")


class Move(NamedTuple):
    """The least and the most that can be put in at one date. A forced amount is both."""

    least: Coefficient
    most: Coefficient


@dataclass(frozen=True)
class Stock:
    """A level that the owner moves at each decision date: next = level + move - loss."""

    name: str
    initial: float
    low: Coefficient  # the limits on the level, from t
    high: Coefficient
    final: tuple[float, float]  # the least and the most at the horizon
    moves: tuple[Move, ...]  # by regime, from t and the level
    loss: Coefficient  # from t and the level
    buy: Coefficient  # paid for each unit put in, from t and the states
    sell: Coefficient  # received for each unit taken out

    @property
    def key(self) -> str:
        return f"stock.{self.name}"

    @property
    def physical(self) -> list[Coefficient]:
        """All that decides which levels can be reached. None of it depends on a state."""
        return [self.low, self.high, self.loss, *(amount for move in self.moves for amount in move)]


def read_stock(names: Names, name: str, table: object, regimes: keys.Keys, states: Collection[str]) -> Stock:
    """The stock that `[stock.NAME]` declares, with the moves of the `regimes` that have their own."""
    key = f"stock.{name}"
    entry = keys.table(table, key, _KEYS)
    if "initial" not in entry:
        raise InputError(f"{key}.initial is missing. Give the level at time 0.")

    def compiled(source: object, key: str, may_use: Collection[str], described: str) -> Coefficient:
        coefficient = names.compile(source, key)
        if others := sorted(coefficient.uses - set(may_use)):
            raise InputError(f"{key} uses {others[0]}, but it may depend only on {described}.")
        return coefficient

    def amount(source: object, key: str) -> Coefficient:
        return compiled(source, key, ("t", name), f"t and the level {name}")

    def move(source: object, key: str) -> Move:
        return Move(*(amount(*end) for end in _ends(source, key)))

    def limit(part: str, default: float) -> Coefficient:
        return compiled(entry.get(part, default), f"{key}.{part}", ("t",), "t")

    def price(part: str) -> Coefficient:
        return compiled(entry.get(part, 0), f"{key}.{part}", ("t", *states), "t and the states")

    usual, moves = move(entry.get("move", 0), f"{key}.move"), []
    for regime, regime_table in regimes.items():
        own_key = f"regime.{regime}.move"
        own = keys.table(keys.table(regime_table, f"regime.{regime}").get("move"), own_key, [name], "stock")
        moves.append(move(own[name], f"{own_key}.{name}") if name in own else usual)
    final = entry.get("final", [-math.inf, math.inf])
    least, most = (
        names.number(source, place, finite=False) for source, place in _ends(final, f"{key}.final")
    )
    if least > most:
        raise InputError(f"{key}.final is [{least:g}, {most:g}]. Write the least first, and then the most.")
    return Stock(
        name=name,
        initial=names.number(entry["initial"], f"{key}.initial"),
        low=limit("min", 0.0),
        high=limit("max", math.inf),
        final=(least, most),
        moves=tuple(moves),
        loss=amount(entry.get("loss", 0), f"{key}.loss"),
        buy=price("buy"),
        sell=price("sell"),
    )


def _ends(source: object, key: str) -> list[tuple[object, str]]:
    """The least and the most, each with its key, of `[least, most]` or of one amount."""
    if not isinstance(source, list | tuple):
        return [(source, key), (source, key)]
    if len(source) != 2:
        raise InputError(f"{key}: expected [least, most] or one amount, and found {len(source)} entries.")
    return [(source[0], f"{key}[0]"), (source[1], f"{key}[1]")]
