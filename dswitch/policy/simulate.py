"""The policy at work, on fresh paths of the true dynamics or on the user's own."""

import copy
import numbers
import warnings
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dswitch.errors import InputError, SolverWarning
from dswitch.inputs import keys
from dswitch.inputs.table import Options
from dswitch.paths.duality import Moments
from dswitch.paths.rule import Rule
from dswitch.paths.walker import Walker, shard_sizes, stream
from dswitch.policy.given import Given, read_paths, refuse_options
from dswitch.policy.shards import run_shards
from dswitch.policy.solution import Result, Solution
from dswitch.problem.model import Problem
from dswitch.process.dynamics import Points
from dswitch.runtime.executor import machine_memory

QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
FRESH_PATHS = 20_000
MAX_PATHS = 1_000_000_000
_BYTES = 48  # at the peak, for each path and starting regime: its profit and switches, and their copies
_SAMPLES = 64  # fresh paths that are kept whole
_SHARD = 5000


class _Job(NamedTuple):
    rule: Rule
    seed: int
    given: Given | None
    sizes: list[int]


class _Record(NamedTuple):
    """Each has the starting regime as its first axis."""

    profit: np.ndarray  # by path
    switches: np.ndarray  # by path
    visits: np.ndarray  # (date, regime)
    operation: np.ndarray  # (date, sample)
    state: np.ndarray  # (date, state, sample)
    strays: np.ndarray  # by path


def simulate(
    result: Result,
    paths: Any = FRESH_PATHS,
    *,
    seed: int | None = None,
    client: Any = None,
    problem: Problem | None = None,
    progress: bool = True,
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    sheet: str | None = None,
) -> xr.Dataset:
    """Run the policy from each starting regime.

    Args:
        result: From `solve`, or its store.
        paths: A number of fresh paths, or your own: an xarray with a variable for each state, by `time`
            and `path`, or a table with those columns, or with a column for each path. The table is a CSV,
            .xlsx or Parquet file, or a pandas frame. Leave out the states that the regime drives.
        seed: By default the result's. The paths are independent of those that it was fitted on.
        client: A `distributed.Client`. By default the current one, or else this machine's cores.
        problem: The problem, if it has callables and was solved in another process.
        progress: Show a bar on standard error during long work.
        decimal: The table's decimal mark, "." or ",", for numbers such as 1.250.
        date_order: "dmy", "mdy" or "ymd", for the table's dates such as 01/02/27.
        timezone: The zone of the table's clock, such as "Europe/Berlin".
        sheet: The sheet of a workbook.

    Returns:
        By starting `regime`: each path's discounted `profit` and `switches`; the profit's `mean`,
        `standard_error` and `quantiles`; the `share` of paths `operating` in each regime after each date's
        switch; and the `operation` and `state` of each `sample`: all of your own paths, or 64 fresh ones.
    """
    options = Options(decimal, date_order, timezone, sheet)
    solution = Solution(result, problem)
    # Before the rule is made, since that may solve a lattice again.
    if isinstance(paths, numbers.Real):
        refuse_options(options)
        paths = path_count(paths, len(solution.problem.regimes))
    else:
        paths = read_paths(paths, solution, options)
    return run(solution, solution.rule(), paths, seed, client, progress)


def path_count(paths: object, regimes: int = 1) -> int:
    """A number of fresh paths that is within the limit, and whose results fit in this machine's memory."""
    if isinstance(paths, numbers.Real) and float(paths) > MAX_PATHS:
        raise InputError(
            f"paths: {float(paths):.3g} is over the limit of {MAX_PATHS:,}. Use fewer: "
            "a million give the mean to a thousandth of the profit's standard deviation."
        )
    count, most = keys.whole(paths, "paths", 1), int(machine_memory() / (_BYTES * regimes))
    if count > most:
        raise InputError(
            f"paths: the profits of {count:,} paths do not fit in this machine's memory, "
            f"which sets a limit of {most:,}. Use fewer."
        )
    return count


def run(
    solution: Solution, rule: Rule, paths: int | Given, seed: int | None, client: Any, progress: bool
) -> xr.Dataset:
    """`simulate`, once its paths are checked and its rule is made."""
    given, count = (paths, len(paths.labels)) if isinstance(paths, Given) else (None, paths)
    job = _Job(rule, solution.seed(seed), given, shard_sizes(count, _SHARD))
    parts = list(zip(*run_shards(_shard, job, job.sizes, client, progress), strict=True))
    profit, switches, operation, state, strays = (
        np.concatenate(part, axis=-1) for part in parts[:2] + parts[3:]
    )
    if given and strays.any():
        warnings.warn(
            f"{strays.any(axis=0).sum()} of the {count} paths go beyond the states for which the problem was "
            "solved, and the policy is extrapolated there. Check their units, or widen method.extent.",
            SolverWarning,
            stacklevel=3,
        )
    moments, names = Moments.of(profit), solution.problem.regime_names
    variables = {
        "mean": ("regime", moments.mean),
        "standard_error": ("regime", moments.standard_error if count > 1 else np.full(len(names), np.nan)),
        "quantiles": (("regime", "level"), np.quantile(profit, QUANTILES, axis=1).T),
        "profit": (("regime", "path"), profit),
        "switches": (("regime", "path"), switches),
        "share": (("regime", "time", "operating"), np.sum(parts[2], axis=0) / count),
        "operation": (("regime", "time", "sample"), operation),
        "state": (("regime", "time", "variable", "sample"), state),
    }
    coords = {
        "regime": names,
        "operating": names,
        "level": list(QUANTILES),
        "variable": solution.problem.state_names,
    }
    coords |= {"path": given.labels, "sample": given.labels} if given else {}
    return xr.Dataset(variables, coords | solution.time_coords(range(solution.dates + 1)), {"seed": job.seed})


def _shard(job: _Job, shard: int, paths: int) -> _Record:
    dynamics = job.rule.dynamics
    starts = np.arange(len(dynamics.problem.regimes))
    cohorts = [
        _cohort(job, shard, paths, cohort)
        for cohort in (starts[:, None] if dynamics.controlled else [starts])
    ]
    return _Record(*map(np.concatenate, zip(*cohorts, strict=True)))


def _cohort(job: _Job, shard: int, paths: int, starts: np.ndarray) -> _Record:
    """Starting regimes that share their paths."""
    rule, rng = copy.copy(job.rule), stream(job.seed, "simulate", shard)
    walker, dynamics, modes, each = rule.walker, rule.dynamics, rule.modes, np.arange(paths)
    given, q = job.given and job.given.part(sum(job.sizes[:shard]), paths), len(dynamics.problem.regimes)
    y, mode = walker.start(paths), np.repeat(starts[:, None], paths, axis=1)
    profit, switches, strays = np.zeros(mode.shape), np.zeros(mode.shape, int), np.zeros(mode.shape, bool)
    kept, visits, operation, state = paths if given else _SAMPLES * (shard == 0), [], [], []
    for k in range(walker.dates + 1):
        if given:
            y[given.axes] = given.y[given.observed[k]] if k in given.observed else given.at(walker.time(k))
        points = Points(dynamics, y, rule.kinks)
        now, held = rule.at(k, points), modes.regime[mode]
        choice = held if given and k not in given.observed else now.policy[mode, each]
        if given and k < walker.dates:
            strays |= rule.strays(k, rule.in_space(points))
        profit -= walker.discount_to(k) * now.costs.paid(held, choice)
        switches += choice != held
        mode = modes.target[mode, choice]
        visits.append([np.bincount(row, minlength=q) for row in choice])
        operation.append(choice[:, :kept].astype(np.int16))
        state.append([np.array(points.x)[:, :kept]] * len(starts))
        if k == walker.dates:
            profit += walker.discount_to(k) * now.continuation[mode, each]
            break
        z, y = walker.noise(rng, paths), np.empty(y.shape)
        for g in range(len(dynamics.motions)):
            on = np.flatnonzero(dynamics.motion_of[choice[0]] == g) if dynamics.controlled else slice(None)
            if len(each[on]):
                before = Points(dynamics, np.asarray(points.y)[:, on]) if dynamics.controlled else points
                if given:
                    after, earned = _follow(walker, k, before, given, on, g)
                else:
                    after, earned = walker.advance(k, before, z[..., on], g)
                y[:, on] = after.y
                profit[:, on] += walker.discount_to(k) * earned[choice[:, on], 0, np.arange(earned.shape[2])]
    return _Record(profit, switches, np.stack(visits, 1), np.stack(operation, 1), np.stack(state, 1), strays)


def _follow(
    walker: Walker, k: int, before: Points, given: Given, on: Any, g: int
) -> tuple[Points, np.ndarray]:
    """As `Walker.advance`, through the walker's own steps and every given time between the dates."""
    dynamics, t, near = walker.dynamics, walker.time(k), 1e-3 * walker.step_length(k)
    steps = t + walker.step_length(k) * np.arange(walker.parts + 1)
    extra = given.times[(given.times > t) & (given.times < steps[-1])]
    ends = np.sort([*steps[1:], *(time for time in extra if np.abs(steps - time).min() > near)])
    earned = np.zeros((len(dynamics.problem.regimes), 1, before.shape[0]))
    for end in ends.tolist():
        y = dynamics.motions[g].step(t, end - t, np.asarray(before.y), np.zeros((dynamics.noises, 1, 1)))[
            :, 0
        ]
        y[given.axes] = given.at(end)[:, on]
        walker.earn(earned, k, t, end - t, before, after := Points(dynamics, y), g)
        before, t = after, end
    return before, earned
