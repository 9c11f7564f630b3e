"""Checks on points where the process goes: likely slips, and the paper's condition (Hc) on the costs."""

import numpy as np

from dswitch.errors import InputError
from dswitch.problem.coefficients import Coefficient
from dswitch.problem.model import Problem
from dswitch.process import draws
from dswitch.process.dynamics import Dynamics
from dswitch.process.points import Points

_CALLABLE_POINTS = 256  # on which each callable is tried
_CALLABLE_PARTS = 4  # into which those points are split for the second try
_COST_WORK = 2**22  # points times regimes cubed, which is what a search of the routes costs at one time
_ROUND_OFF = 1e-9  # relative to the largest value at hand


def check_problem(dynamics: Dynamics, y: np.ndarray) -> list[str]:
    """Refuse what cannot be meant, and return any doubts, on sample points y (axis, point) of the process."""
    _check_callables(dynamics, y[:, :: 1 + y.shape[1] // _CALLABLE_POINTS])
    _check_jumps(dynamics, y[:, :: 1 + y.shape[1] // _CALLABLE_POINTS])
    return _doubts(dynamics.problem) + _doubts_about_motion(dynamics) + _check_costs(dynamics, y)


def _doubts(problem: Problem) -> list[str]:
    """Keys that are valid, but more often slips than meant."""
    doubts = []
    if len(problem.regimes) > 1 and "cost" not in problem.source:
        doubts.append(
            "cost is missing, so every switch is forbidden. For free switches, set cost.default = 0."
        )
    for regime in problem.regimes:
        if problem.horizon < regime.min_stay < np.inf:
            doubts.append(
                f"regime.{regime.name}.min_stay is {regime.min_stay:g}, which is longer than the horizon "
                f"({problem.horizon:g}). Give it in the horizon's units, "
                "or write inf for a regime that is never left."
            )
    return doubts


def _doubts_about_motion(dynamics: Dynamics) -> list[str]:
    """Dynamics may be left out where paths are given, so those may have been forgotten."""
    problem = dynamics.problem
    used = [name for name in problem.state_names if any(name in payoff.uses for payoff in problem.payoffs)]
    is_bare = all(not {"drift", "volatility"} & set(state) for state in problem.source["state"].values())
    if not used or not is_bare or dynamics.is_random.any() or not dynamics.jumps.still.all():
        return []
    return [
        f"state.{used[0]} stays at its initial value, as every state does. Give it a drift or a volatility, "
        "or give paths with method.paths. If that is meant, write volatility = 0."
    ]


def _check_callables(dynamics: Dynamics, y: np.ndarray) -> None:
    """A value must not depend on which other points come with it, as it does after np.max for np.maximum."""
    problem = dynamics.problem

    def evaluate(coefficient: Coefficient, points: np.ndarray) -> np.ndarray:
        values = Points(dynamics, points).scope(problem.horizon / 2)[coefficient]
        return np.broadcast_to(values, points.shape[1:])

    for coefficient in (*problem.names.definitions.values(), *problem.coefficients):
        if coefficient.function is None:
            continue
        together = evaluate(coefficient, y)
        parts = np.array_split(y, _CALLABLE_PARTS, axis=1)
        apart = np.concatenate([evaluate(coefficient, part) for part in parts])
        scale = np.abs(together[np.isfinite(together)]).max(initial=0)
        if not np.allclose(together, apart, rtol=1e-6, atol=_ROUND_OFF * scale, equal_nan=True):
            raise InputError(
                f"{coefficient.key}: the callable's value at a point depends on the other points that it is "
                "given, or on chance. Work point by point: np.maximum(a, b), not np.max([a, b])."
            )


def _check_jumps(dynamics: Dynamics, y: np.ndarray) -> None:
    """Refuse a negative rate, or a jump out of a state's range, however rarely a path would meet it."""
    jumps = dynamics.jumps
    for jump in jumps.each:
        draw = np.linspace(*draws.RANGES[jump.draw], 29)[:, None]
        for t in dynamics.clock.probes().tolist():
            if (happens := np.broadcast_to(jumps.rate(jump, t, 0.0, y) > 0, y.shape[1:])).any():
                jumps.targets(jump, t, y[:, happens], draw)


def _check_costs(dynamics: Dynamics, y: np.ndarray) -> list[str]:
    """Refuse loops of switches that earn money, and tell of the first detour that beats a direct switch."""
    problem = dynamics.problem
    if not {origin for origin, _ in problem.costs} & {target for _, target in problem.costs}:
        return []  # No switch can follow another.
    pairs: dict[Coefficient, list[tuple[int, int]]] = {}
    for pair, coefficient in problem.costs.items():
        pairs.setdefault(coefficient, []).append(pair)
    uses, q = frozenset().union(*(coefficient.uses for coefficient in pairs)), len(problem.regimes)
    y = y[:, :: 1 + y.shape[1] * q**3 // _COST_WORK] if uses - {"t"} else y[:, :1]
    points, detour = Points(dynamics, y), None
    entries = {coefficient: tuple(np.transpose(own)) for coefficient, own in pairs.items()}
    for t in dynamics.clock.probes() if "t" in uses else [0.0]:
        cost = np.full((q, q, y.shape[1]), np.inf)
        for coefficient, where in entries.items():
            cost[where] = points.scope(t).checked(coefficient, may_forbid=True)
        routes = _Routes(points, t, cost, uses)
        if problem.decisions is None and problem.max_switches is None:
            routes.refuse_earning_loop()
        detour = detour or routes.cheaper_detour()
    return [detour] if detour else []


class _Routes:
    """Sequences of switches at one time. `cost` is by (origin, target, point), and inf where forbidden."""

    def __init__(self, points: Points, t: float, cost: np.ndarray, uses: frozenset[str]) -> None:
        self.points, self.t, self.cost, self.uses = points, t, cost, uses
        self.problem = points.dynamics.problem
        self.names = self.problem.regime_names
        self.instant = np.array([regime.min_stay == 0 for regime in self.problem.regimes])  # left at once
        self.slack = _ROUND_OFF * np.abs(np.where(np.isfinite(cost), cost, 0)).max(axis=(0, 1))

    def refuse_earning_loop(self) -> None:
        """Find the cheapest route between each two regimes (Floyd-Warshall), until one back home pays."""
        if self.cost.min() >= 0:
            return
        route = np.where(self.instant[None, :, None], self.cost + self.slack, np.inf)
        for via in range(len(route)):
            route = np.minimum(route, route[:, via, None] + route[None, via])
            earning = np.einsum("iip->ip", route) < 0
            if earning.any():
                p = int(np.argmax(earning.any(axis=0)))
                i = int(np.argmax(earning[:, p]))
                loop = [n for j, n in enumerate(self.names) if route[i, j, p] + route[j, i, p] < 0 or j == i]
                raise InputError(
                    f"cost: a loop of switches between {', '.join(loop)} earns money{self._place(p)}, "
                    "and could be repeated without end, so the value is infinite. Raise a cost in the loop, "
                    "or bound the switches with decisions, max_switches or min_stay."
                )

    def cheaper_detour(self) -> str | None:
        """A warning about the first two switches that cost less than the direct one, if there are any."""
        cost, names, allowed = self.cost, self.names, np.isfinite(self.cost)
        dearest = np.where(allowed, cost, -np.inf).max(axis=(0, 1))
        if (2 * cost.min(axis=(0, 1)) >= dearest).all():
            return None
        to_beat = np.where(allowed, cost - self.slack, -np.inf)
        for via in np.flatnonzero(self.instant):
            detour = cost[:, via, None] + cost[None, via]
            cheaper = detour < to_beat
            if cheaper.any():
                i, j, p = np.argwhere(cheaper)[0]
                return (
                    f"cost.{names[i]}.{names[j]} is {cost[i, j, p]:.4g}{self._place(p)}, but going through "
                    f"{names[via]} costs {detour[i, j, p]:.4g}. One switch is made per date, so that route "
                    "takes two dates, and the value depends on how far apart they are. "
                    "Lower the direct cost if that is not meant."
                )
        return None

    def _place(self, p: int) -> str:
        """Where point p is, in the time and the states on which costs depend."""
        states = zip(self.problem.state_names, self.points.x, strict=True)
        values = {"t": self.t} | {name: x[p] for name, x in states}
        shown = [f"{name} = {value:.4g}" for name, value in values.items() if name in self.uses]
        return f" at {', '.join(shown)}" if shown else ""
