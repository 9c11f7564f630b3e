"""The steps and spacings of the coarsest lattice, which suit the problem's own scales."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from dswitch.markovian.domain import Domain
from dswitch.markovian.scheme import can_leap, is_exact_in_time
from dswitch.process.dynamics import Dynamics
from dswitch.process.points import Points

_WITHIN_A_PERIOD = np.array([0.13, 0.5, 0.81])  # where a speed is tried between two breaks in time
_MOST_SPEEDS = 12


class Fineness(NamedTuple):
    share: float  # the spacing, as a share of one step's standard deviation
    densest: float  # the most points in one standard deviation of the state
    cells: int  # on an axis without noise


# By the number of axes: more of them can afford fewer points on each.
_FINENESS = {
    1: Fineness(0.7, 14, 32),
    2: Fineness(0.9, 6.5, 16),
    3: Fineness(1.45, 3.2, 8),
    4: Fineness(1.8, 1.5, 6),
}
_LEAST_STEPS, _MOST_STEPS = 8, 8192
_STEPS_PER_TIME_SCALE = 3
_MOST_STEPS_FOR_A_STAY = 256
_ALIGNED_STEPS = {False: 400, True: 64}  # the most for putting dates on breaks, with few or with many states
_WIDEST = 60  # standard deviations: a wider range gets no more points
_WHOLE_MOVES = 16  # times the usual cells may be spent on making every move a whole number of them
_STRONG_CORRELATION = 0.8
_CANCELLATION = 0.55  # noise that cancels in a payoff to less than this share needs closer points


def first_steps(domain: Domain) -> int:
    """The number of steps: a few for each of the problem's time scales, and with dates on its breaks."""
    dynamics, problem, clock = domain.dynamics, domain.dynamics.problem, domain.dynamics.clock
    if problem.decisions and is_exact_in_time(dynamics):
        return problem.decisions
    rate = dynamics.rate()
    if not all(motion.gaussian for motion in dynamics.motions):
        rate = max(rate, dynamics.rate((domain.high - domain.low) / 2) / 2)
    wanted = max(_LEAST_STEPS, _STEPS_PER_TIME_SCALE * rate * problem.horizon, 2 * clock.turns)
    wanted = max(wanted, problem.horizon / (2 * clock.quickest))
    steps = math.ceil(min(wanted, _MOST_STEPS))
    if problem.decisions:
        return problem.decisions * math.ceil(steps / problem.decisions)
    stays = [regime.min_stay for regime in problem.regimes if 0 < regime.min_stay < problem.horizon]
    journeys = [
        abs(limit - dynamics.origin[a]) / speed
        for a in np.flatnonzero(domain.fixed & (domain.high > domain.low) & ~dynamics.is_random).tolist()
        for speed in _speeds(domain, a)
        for limit in (dynamics.low[a], dynamics.high[a])
    ]
    breaks = clock.breaks.tolist()
    steps = max([steps, *(min(math.ceil(problem.horizon / stay), _MOST_STEPS_FOR_A_STAY) for stay in stays)])
    most = max(4 * steps, _ALIGNED_STEPS[len(dynamics.origin) >= 3], len(breaks) + 1)
    aligned = clock.aligned(steps, most, [*stays, *breaks, *journeys])

    def excess(n: int) -> float:  # a stay is rounded up to whole steps
        return sum((-stay / problem.horizon * n + 1e-6) % 1 for stay in stays) / n

    return aligned if excess(aligned) < 1e-5 / aligned else min(range(steps, 4 * steps + 1), key=excess)


def first_spacings(domain: Domain, steps: int) -> np.ndarray:
    """On an axis with noise, a share of one step's deviation."""
    fineness = _FINENESS[min(max(int(domain.is_refined.sum()), 1), 4)]
    return np.array([_spacing(domain, a, steps, fineness) for a in range(len(domain.low))])


def _spacing(domain: Domain, a: int, steps: int, fineness: Fineness) -> float:
    dynamics, problem = domain.dynamics, domain.dynamics.problem
    width = float(domain.high[a] - domain.low[a])
    if width == 0:
        return 1.0
    if domain.unit[a]:
        return float(domain.unit[a])
    if domain.fixed[a]:
        return width / _cells_without_noise(domain, a, problem.horizon / steps, fineness.cells)
    if not domain.spread[a] and dynamics.reached_by_jumps[a]:
        return width / (2 * fineness.cells)
    spread = domain.spread[a] or width / 8
    volatility = min(
        (motion.spread[a] for motion in dynamics.motions if motion.spread[a] > 0), default=math.inf
    )
    steps = problem.decisions if problem.decisions and can_leap(dynamics) else steps
    deviation = volatility * math.sqrt(problem.horizon / max(steps, _LEAST_STEPS))
    spacing = fineness.share * min(deviation, spread / math.sqrt(_LEAST_STEPS))
    least = max(spread / fineness.densest, width / (_WIDEST * fineness.densest))
    return float(min(max(spacing, least), width / fineness.cells))


def _cells_without_noise(domain: Domain, a: int, h: float, usual: int) -> int:
    """If every move is a whole number of cells, nothing is interpolated and no kink is blurred."""
    if not (speeds := _speeds(domain, a)):
        return usual
    lengths = [*(speed * h for speed in speeds), domain.dynamics.origin[a] - domain.low[a]]
    ratios = [length / (domain.high[a] - domain.low[a]) for length in lengths]
    count = math.lcm(*(Fraction(ratio).limit_denominator(4096).denominator for ratio in ratios))
    is_whole = all(abs(ratio * count - round(ratio * count)) < 1e-7 for ratio in ratios)
    return count * math.ceil(usual / 2 / count) if is_whole and count <= _WHOLE_MOVES * usual else 2 * usual


def _speeds(domain: Domain, a: int) -> list[float]:
    """The speeds, other than 0, of an axis without noise. None unless each regime has only a few, as when
    deliveries begin on a date, and they do not depend on any state."""
    dynamics, speeds = domain.dynamics, list[float]()
    y = np.repeat(dynamics.origin[:, None], 7, axis=1)
    y[a] = np.linspace(domain.low[a], domain.high[a], 9)[1:-1]
    ends = np.array([0, *dynamics.clock.breaks, dynamics.problem.horizon])
    for motion in dynamics.motions:
        if motion.depends[a].sum() > motion.depends[a, a]:
            return []
        is_timed = "t" in motion.regime.drift[a].uses
        times = (ends[:-1, None] + np.diff(ends)[:, None] * _WITHIN_A_PERIOD)[: None if is_timed else 1]
        for period in times.tolist():
            drifts = np.array([np.ravel(motion.coefficients([(t, 1.0)], y, [a])[0][0]) for t in period])
            if np.ptp(drifts) > 1e-12 * (speed := abs(float(drifts.flat[0]))):
                return []
            if speed and speed not in speeds:
                speeds.append(speed)
            if len(speeds) > _MOST_SPEEDS + len(dynamics.motions):
                return []
    return speeds


def crowding(domain: Domain) -> np.ndarray:
    """How many times closer the points of each axis must be, because correlated noises cancel in a payoff.

    The spread between two prices that move almost as one has far less noise than either. A lattice that
    suits the prices would have the spread's whole law, and its switching boundary, inside one cell.
    """
    dynamics, d = domain.dynamics, len(domain.low)
    factors, correlation = np.ones(d), dynamics.problem.correlation
    if np.abs(correlation - np.eye(d)).max() < _STRONG_CORRELATION:
        return factors
    deviations = np.max([motion.spread for motion in dynamics.motions], axis=0)
    for slopes in _payoff_slopes(dynamics, domain.sample[:, ::16], 1e-6 * (domain.high - domain.low)):
        parts = np.where(np.isfinite(slopes).all(axis=0), slopes, 0) * deviations[:, None]
        if separate := (parts**2).sum():
            together = max(np.einsum("ap,ab,bp->", parts, correlation, parts), 1e-12 * separate)
            involved = (parts**2).sum(axis=1) > 0.05 * separate
            factors[involved] = np.maximum(factors[involved], _CANCELLATION * math.sqrt(separate / together))
    return factors


def _payoff_slopes(dynamics: Dynamics, y: np.ndarray, bumps: np.ndarray) -> list[np.ndarray]:
    """The gradient (axis, point) of each payoff, and of the margin that decides each of its kinks."""
    bumped = y[:, None] + np.hstack([np.zeros((len(y), 1)), np.diag(bumps)])[..., None]
    rows = []
    for t in dynamics.clock.sample_times(2):
        scope = Points(dynamics, bumped, record_kink_arguments=True).scope(t)
        rows += [scope[payoff] for payoff in dynamics.problem.payoffs]
        with np.errstate(all="ignore"):
            rows += [both[0] - both[1] for _, both in (scope.kinks or {}).values() if len(both) > 1]
    with np.errstate(all="ignore"):
        return [(row[1:] - row[0]) / np.where(bumps > 0, bumps, 1)[:, None] for row in rows if np.ndim(row)]
