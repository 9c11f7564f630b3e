"""Checks on points where the process goes: likely slips, and the paper's condition (Hc) on the costs."""

import warnings

import numpy as np

from dswitch.errors import InputError, SolverWarning
from dswitch.process.dynamics import Dynamics, Points


def check_problem(dynamics: Dynamics, y: np.ndarray) -> None:
    problem, doubts = dynamics.problem, []
    if len(problem.regimes) > 1 and "cost" not in problem.source:
        doubts.append(
            "cost is missing, so every switch is forbidden. For free switches, set cost.default = 0."
        )
    doubts += [
        f"regime.{regime.name}.min_stay is {regime.min_stay:g}, which is longer than the horizon "
        f"({problem.horizon:g}). Give it in the horizon's units, "
        "or write inf for a regime that is never left."
        for regime in problem.regimes
        if problem.horizon < regime.min_stay < np.inf
    ]
    for doubt in doubts:
        warnings.warn(doubt, SolverWarning, stacklevel=4)
    _check_callables(dynamics, y[:, :: 1 + y.shape[1] // 256])
    _check_costs(dynamics, y)


def _check_callables(dynamics: Dynamics, y: np.ndarray) -> None:
    """A value must not depend on which other points come with it, as it does after np.max for np.maximum."""
    problem = dynamics.problem
    callables = [c for c in (*problem.names.definitions.values(), *problem.coefficients) if c.function]
    t, parts = problem.horizon / 2, [y, *np.array_split(y, 4, axis=1)] if callables else []
    for coefficient in callables:
        whole, *pieces = (
            np.broadcast_to(Points(dynamics, p).scope(t)[coefficient], p.shape[1:]) for p in parts
        )
        scale = np.abs(whole[np.isfinite(whole)]).max(initial=0)
        if not np.allclose(whole, np.concatenate(pieces), rtol=1e-6, atol=1e-9 * scale, equal_nan=True):
            raise InputError(
                f"{coefficient.key}: the callable's value at a point depends on the other points that it is "
                "given, or on chance. Work point by point: np.maximum(a, b), not np.max([a, b])."
            )


def _check_costs(dynamics: Dynamics, y: np.ndarray) -> None:
    """Look for loops that earn money and for cheaper detours, on points y where the process goes."""
    problem = dynamics.problem
    q, names = len(problem.regimes), problem.regime_names
    if not {origin for origin, _ in problem.costs} & {target for _, target in problem.costs}:
        return
    uses = frozenset().union(*(cost.uses for cost in problem.costs.values()))
    y = y[:, :: 1 + y.shape[1] * q**3 // 2**22] if uses - {"t"} else y[:, :1]
    points, warned = Points(dynamics, y), False
    for t in dynamics.clock.probes() if "t" in uses else [0.0]:
        cost = np.full((q, q, y.shape[1]), np.inf)
        for pair, coefficient in problem.costs.items():
            cost[pair] = points.scope(t).checked(coefficient, may_forbid=True)
        slack = 1e-9 * np.abs(np.where(np.isfinite(cost), cost, 0)).max(axis=(0, 1))

        def place(p: int, t: float = t) -> str:
            values = {"t": t} | {n: x[p] for n, x in zip(problem.state_names, points.x, strict=True)}
            return " at " * bool(uses) + ", ".join(f"{n} = {v:.4g}" for n, v in values.items() if n in uses)

        if problem.decisions is None and problem.max_switches is None:
            instant = np.array([regime.min_stay == 0 for regime in problem.regimes])
            route = np.where(instant[None, :, None], cost + slack, np.inf)
            for via in range(q):
                route = np.minimum(route, route[:, via, None] + route[None, via])
                if (earning := np.einsum("iip->ip", route) < 0).any():
                    p = int(np.flatnonzero(earning.any(axis=0))[0])
                    i = int(np.argmax(earning[:, p]))
                    loop = [names[j] for j in range(q) if route[i, j, p] + route[j, i, p] < 0 or j == i]
                    raise InputError(
                        f"cost: a loop of switches between {', '.join(loop)} earns money{place(p)}, "
                        "and could be "
                        "repeated without end, so the value is infinite. Raise a cost in the loop, or bound "
                        "the switches with decisions, max_switches or min_stay."
                    )
        for via in (j for j in range(q) if not (warned or problem.regimes[j].min_stay)):
            detour = cost[:, via, None] + cost[None, via]
            cheaper = np.isfinite(cost) & (detour < cost - slack)
            if cheaper.any() and not warned:
                i, j, p = np.argwhere(cheaper)[0]
                warnings.warn(
                    f"cost.{names[i]}.{names[j]} is {cost[i, j, p]:.4g}{place(p)}, "
                    f"but going through {names[via]} "
                    f"costs {detour[i, j, p]:.4g}. One switch is made per date, "
                    "so that route takes two dates, "
                    "and the value depends on how far apart they are. "
                    "Lower the direct cost if that is not meant.",
                    SolverWarning,
                    stacklevel=2,
                )
                warned = True
