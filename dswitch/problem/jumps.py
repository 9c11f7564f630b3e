"""The tables `[jump.NAME]` of a problem, checked and compiled."""

from collections.abc import Sequence
from dataclasses import dataclass

from dswitch.errors import InputError
from dswitch.inputs import keys
from dswitch.problem.coefficients import Coefficient
from dswitch.problem.names import Names

DRAWS = ("normal", "exponential", "uniform")


@dataclass(frozen=True)
class Jump:
    """A sudden change in some states, which comes at random times."""

    name: str  # which in `to` stands for one standard draw
    rate: Coefficient  # jumps per unit of time, from t and the states
    draw: str
    axes: tuple[int, ...]  # the states that jump
    to: tuple[Coefficient, ...]  # each of those just after, from the states just before, t and the draw

    @property
    def key(self) -> str:
        return f"jump.{self.name}"

    @property
    def coefficients(self) -> tuple[Coefficient, ...]:
        return (self.rate, *self.to)

    @property
    def has_draw(self) -> bool:
        return any(self.name in target.uses for target in self.to)


def read_jump(names: Names, name: str, table: object, states: Sequence[str]) -> Jump:
    key = f"jump.{name}"
    entry = keys.table(table, key, ("rate", "draw", "to"))
    if "rate" not in entry:
        raise InputError(f"{key}.rate is missing. Give the number of jumps per unit of time.")
    targets = keys.table(entry.get("to"), f"{key}.to", states, "state")
    if not targets:
        raise InputError(
            f'{key}.to is missing. Say where a state goes, as in to.{states[0]} = "{states[0]} + {name}".'
        )
    jump = Jump(
        name=name,
        rate=names.compile(entry["rate"], f"{key}.rate"),
        draw=keys.choice(entry.get("draw", "normal"), f"{key}.draw", DRAWS),
        axes=tuple(states.index(state) for state in targets),
        to=tuple(names.compile(source, f"{key}.to.{state}") for state, source in targets.items()),
    )
    for coefficient in jump.coefficients:
        own = [] if coefficient is jump.rate else [name]
        if others := sorted(coefficient.uses - {"t", *states, *own}):
            allowed = f"t, the states and {name}" if own else "t and the states"
            raise InputError(f"{coefficient.key} uses {others[0]}, but it may depend only on {allowed}.")
    return jump
