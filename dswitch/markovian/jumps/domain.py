"""How far jumps take the lattice.

Rare, large jumps set the range, and pilot paths miss them. So the range also holds where one jump leads
from the usual points, as far into the draw's tail as the tolerance asks.
"""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from dswitch.errors import InputError
from dswitch.markovian.domain import Domain
from dswitch.numerics.sampling import stream
from dswitch.problem.operations import JUMPING
from dswitch.process import draws
from dswitch.process.dynamics import Dynamics
from dswitch.process.noise import NoiseLaw

_PATHS, _STEPS, _STEPS_PER_TIME_SCALE = 2048, (8, 256), 2
_USUAL, _LAUNCHES = 0.01, 512  # one more jump starts from so many points, none in tails of this share
_MARGIN = 0.1  # of the range, beyond an end to which an axis without noise drifts
_MOST_UNITS, _MOST_ROUNDS = 512, 64


def with_jumps(domain: Domain, deviations: float) -> Domain:
    """`domain` is that of the dynamics between jumps, out to so many deviations."""
    dynamics, jumps = domain.dynamics, domain.dynamics.jumps
    if not jumps:
        return domain
    pooled, launches = _usual_points(dynamics)
    tail = math.erfc(deviations / math.sqrt(2)) / 2 / max(jumps.typical_rate * dynamics.problem.horizon, 1e-3)
    seen = np.hstack([pooled, _after_one_jump(dynamics, launches, min(tail, _USUAL))])
    reached = dynamics.reached_by_jumps
    low = np.where(reached, np.minimum(domain.low, seen.min(axis=1)), domain.low)
    high = np.where(reached, np.maximum(domain.high, seen.max(axis=1)), domain.high)
    floor, ceiling, unit, fixed = (
        domain.floor.copy(),
        domain.ceiling.copy(),
        domain.unit.copy(),
        domain.fixed.copy(),
    )
    fixed[reached] = (low == high)[reached]
    for a in np.flatnonzero(reached & domain.fixed & ~fixed).tolist():  # no diffusion reaches these
        values = _chain_values(dynamics, launches, a) if jumps.still[a] else None
        if values is not None and (found := _unit(values - dynamics.origin[a])):
            low[a], high[a], unit[a], fixed[a] = values.min(), values.max(), found, True
            floor[a], ceiling[a] = low[a], high[a]
            continue
        if values is not None and len(values) > 1:
            _refuse_tests(dynamics, a, values)
        unit[a] = _unit(np.unique(seen[a]) - dynamics.origin[a]) if jumps.still[a] else 0.0
        margin = _MARGIN * (high[a] - low[a])
        # Paths that never pass the initial value on one side crowd against it, as spikes do at 0.
        floor[a], low[a] = (
            (low[a], low[a]) if low[a] == dynamics.origin[a] else (floor[a], max(low[a] - margin, floor[a]))
        )
        ceiling[a], high[a] = (
            (high[a], high[a])
            if high[a] == dynamics.origin[a]
            else (ceiling[a], min(high[a] + margin, ceiling[a]))
        )
    sample = np.hstack([domain.sample, np.clip(launches, low[:, None], high[:, None])])
    spread = np.where(reached & domain.fixed, 0.0, domain.spread)
    return replace(
        domain,
        low=low,
        high=high,
        spread=spread,
        fixed=fixed,
        sample=sample,
        floor=floor,
        ceiling=ceiling,
        unit=unit,
    )


def chains(dynamics: Dynamics) -> dict[int, np.ndarray]:
    """The rising values of each axis that only jumps among a few."""
    axes = dynamics.problem.only_jumping if dynamics.jumps else []
    launches = _usual_points(dynamics)[1] if axes else np.empty(0)
    return {a: values for a in axes if (values := _chain_values(dynamics, launches, a)) is not None}


def _refuse_tests(dynamics: Dynamics, a: int, values: np.ndarray) -> None:
    """For a chain whose values fall between a lattice's points, where a test of them would go wrong."""
    problem = dynamics.problem
    name = problem.state_names[a]
    for coefficient in (*problem.coefficients, *problem.names.definitions.values()):
        may_test = coefficient.opaque or any(what in JUMPING for what, _ in coefficient.program)
        if name in coefficient.uses and may_test:
            shown = ", ".join(f"{x:g}" for x in (np.exp(values) if dynamics.log[a] else values)[:8])
            raise InputError(
                f"state.{name}: no even lattice holds its values ({shown}), which {coefficient.key} must "
                "tell apart. Number them 0, 1, 2 and so on, and give the amounts under [define] with "
                "where(). Or use the marginal method."
            )


def _usual_points(dynamics: Dynamics) -> tuple[np.ndarray, np.ndarray]:
    """The pilot's points (axis, point), and some of them from which one more jump is tried."""
    paths = _pilot(dynamics)
    ends = np.quantile(paths, [_USUAL, 1 - _USUAL], axis=2, method="nearest")
    low, high = ends[0].min(axis=0)[:, None], ends[1].max(axis=0)[:, None]
    pooled = np.hstack(list(paths))
    some = pooled[:, :: pooled.shape[1] // _LAUNCHES]
    return pooled, np.hstack(
        [dynamics.origin[:, None], some[:, ((some >= low) & (some <= high)).all(axis=0)]]
    )


def _pilot(dynamics: Dynamics) -> np.ndarray:
    """Paths (date, axis, path) of the true dynamics, some under each motion."""
    horizon, rng = dynamics.problem.horizon, stream(0, "jump pilot")
    steps = int(np.clip(_STEPS_PER_TIME_SCALE * dynamics.rate() * horizon, *_STEPS))
    steps = _STEPS[0] if dynamics.jumps.exact else steps
    law, h, groups = NoiseLaw(dynamics.n_normals, 1, jumps=1.0), horizon / steps, []
    for motion in dynamics.motions:
        y, dates = np.repeat(dynamics.origin[:, None], _PATHS, axis=1), []
        for k in range(steps):
            noise = law.draw(rng, _PATHS)
            dates.append(y := dynamics.steps(noise, k * h, h).step(motion, k * h, h, y, noise))
        groups.append(dates)
    return np.concatenate(groups, axis=2)


def _after_one_jump(dynamics: Dynamics, y: np.ndarray, tail: float) -> np.ndarray:
    """Where each jump that can happen takes the points y, for draws from one tail to the other."""
    jumps, found = dynamics.jumps, [y[:, :0]]
    shares = np.array([tail, 0.2, 0.5, 0.8, 1 - tail])[:, None]
    for jump in jumps.each:
        is_timed = any("t" in coefficient.uses for coefficient in jump.coefficients)
        for t in dynamics.clock.probes().tolist() if is_timed else [0.0]:
            before = y[:, np.broadcast_to(jumps.rate(jump, t, 0.0, y) > 0, y.shape[1:])]
            if before.size:
                after = np.repeat(before[:, None], len(shares), axis=1)
                for a, target in zip(
                    jump.axes, jumps.targets(jump, t, before, draws.quantile(jump.draw, shares)), strict=True
                ):
                    after[a] = target
                found.append(after.reshape(len(y), -1))
    return np.hstack(found)


def _chain_values(dynamics: Dynamics, y: np.ndarray, a: int) -> np.ndarray | None:
    """All the values that an axis which only jumps can take, if there are only a few."""
    still, known = dynamics.jumps.still, set[tuple[float, ...]]()
    for _ in range(_MOST_ROUNDS):
        places = [tuple(column) for column in np.round(y[still & dynamics.jumps.moved].T, 10).tolist()]
        is_new = np.array([place not in known for place in places], bool)
        known.update(places)
        values = np.unique([place[int((still & dynamics.jumps.moved)[:a].sum())] for place in known])
        if len(values) > _MOST_ROUNDS or len(known) > _MOST_UNITS:
            return None
        if not is_new.any():
            return values
        y = y[:, is_new]
        y = _after_one_jump(dynamics, y[:, :: 1 + y.shape[1] // (8 * _LAUNCHES)], _USUAL)
    return None


def _unit(offsets: np.ndarray) -> float:
    """The largest length of which every offset is a whole number, or 0 if that would make too many cells."""
    span, cells = float(np.ptp(offsets)), 1
    if len(offsets) > 4 * _MOST_UNITS or not span:
        return 0.0
    for share in (offsets / span).tolist():
        cells = math.lcm(cells, Fraction(share).limit_denominator(_MOST_UNITS).denominator)
        if cells > _MOST_UNITS or abs(share * cells - round(share * cells)) > 1e-7:
            return 0.0
    return span / cells
