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
from dswitch.numerics.sampling import Moments, shard_sizes, stream
from dswitch.paths.given.opening import refuse_options
from dswitch.paths.rollout import by_regime, cohorts, rollout
from dswitch.paths.rule import Rule
from dswitch.paths.sources import Given, GivenPaths, Interval, ModelPaths, PathSource
from dswitch.policy.given import read_paths
from dswitch.policy.shards import run_shards
from dswitch.policy.solution import Result, Solution
from dswitch.problem.model import Problem
from dswitch.runtime.memory import machine_memory

QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
FRESH_PATHS = 20_000
MAX_PATHS = 1_000_000_000
_BYTES = 48  # at the peak, for each path and starting regime: its profit and switches, and their copies
_SAMPLES = 64  # fresh paths that are kept whole
_SHARD = 5000
_SUMS = ("visits", "stock_sums")


class _Job(NamedTuple):
    rule: Rule
    seed: int
    given: Given | None
    sizes: list[int]


class _Record(NamedTuple):
    """Each has the starting regime as its first axis."""

    profit: np.ndarray  # by path
    switches: np.ndarray  # by path
    visits: np.ndarray  # (date, regime): how many paths are in it
    operation: np.ndarray  # (date, sample)
    state: np.ndarray  # (date, state, sample)
    out_of_range: np.ndarray  # by path
    # With a stock, of its level and its move. Without one, that axis is empty.
    stock_sums: np.ndarray  # (date, level or move), over the paths
    stock: np.ndarray  # (date, level or move, sample)
    stock_quantiles: np.ndarray  # (date, level alone, quantile), in the first shard alone

    @classmethod
    def joined(cls, shards: list["_Record"]) -> "_Record":
        """The shards' paths one after another, and their sums added."""
        by_path = {
            name: np.concatenate([getattr(shard, name) for shard in shards], axis=-1)
            for name in cls._fields
            if name not in _SUMS
        }
        return cls(
            **{name: np.sum([getattr(shard, name) for shard in shards], axis=0) for name in _SUMS}, **by_path
        )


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
            .xlsx or Parquet file, or a pandas frame. The xarray may be in a Zarr store or a
            NetCDF file. Leave out the states that the regime drives.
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
        With a stock: each sample's level `stock` before the date's `move`; the expected profile
        `mean_stock` and `mean_move`; and `stock_quantiles`, from the first 5,000 paths.
    """
    options = Options(decimal, date_order, timezone, sheet)
    solution = Solution(result, problem)
    # Before the rule is made, since that may solve a lattice again.
    if isinstance(paths, numbers.Real):
        refuse_options(options)
        solution.require_model("simulate", "Give the paths to run it on, with paths= or --paths FILE.")
        paths = path_count(paths, len(solution.problem.regimes))
    else:
        paths = read_paths(paths, solution, options)
    return run(solution, solution.rule(client=client), paths, seed, client, progress)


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
    record = _Record.joined(run_shards(_shard, job, job.sizes, client, progress))
    fills = {"f": np.nan, "i": -1, "b": False}
    record = _Record(*(by_regime(part, rule.walker, fills[part.dtype.kind]) for part in record))
    profit = record.profit
    if beyond := int(record.out_of_range.any(axis=0).sum()):
        warnings.warn(
            f"{beyond} of the {count} paths go beyond the states for which the problem was "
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
        "switches": (("regime", "path"), record.switches),
        "share": (
            ("regime", "time", "operating"),
            np.where(record.visits < 0, np.nan, record.visits / count),
        ),
        "operation": (("regime", "time", "sample"), record.operation),
        "state": (("regime", "time", "variable", "sample"), record.state),
    }
    if solution.problem.stock is not None:
        variables |= {
            "stock": (("regime", "time", "sample"), record.stock[:, :, 0]),
            "move": (("regime", "time", "sample"), record.stock[:, :, 1]),
            "mean_stock": (("regime", "time"), record.stock_sums[:, :, 0] / count),
            "mean_move": (("regime", "time"), record.stock_sums[:, :, 1] / count),
            "stock_quantiles": (("regime", "time", "level"), record.stock_quantiles[:, :, 0]),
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
    records = [_cohort(job, shard, paths, starts) for starts in cohorts(job.rule.walker)]
    return _Record(*map(np.concatenate, zip(*records, strict=True)))


def _cohort(job: _Job, shard: int, paths: int, starts: np.ndarray) -> _Record:
    """Add up a rollout from starting regimes that share their paths."""
    rule, regimes = copy.copy(job.rule), len(job.rule.dynamics.problem.regimes)
    source: PathSource[Interval]
    if job.given:
        source, kept = GivenPaths(rule.walker, job.given.part(sum(job.sizes[:shard]), paths)), paths
    else:
        source, kept = (
            ModelPaths(rule.walker, stream(job.seed, "simulate", shard), paths),
            0 if shard else _SAMPLES,
        )
    shape = (len(starts), paths)
    profit, switches, out_of_range = np.zeros(shape), np.zeros(shape, int), np.zeros(shape, bool)
    control, dates = rule.control, []
    for date in rollout(rule, source, starts):
        action, interval = date.action, date.interval
        profit += date.discount * control.payment(action, date.points, date.k, rule.walker.time(date.k))
        if interval is not None:
            profit += date.discount * control.profit(action, date.k, interval.earned, interval.by_level)
            if job.given:
                out_of_range |= rule.out_of_range(date.k, rule.in_space(date.points))
        switches += action.regime != action.origin
        stock = np.empty((len(starts), 0, paths))
        if action.level is not None and action.move is not None:
            stock = np.stack([action.level, action.move], axis=1)
        ranks = np.rint(np.array(() if shard else QUANTILES) * (paths - 1)).astype(int)
        dates.append(
            {
                "visits": np.array([np.bincount(row, minlength=regimes) for row in action.regime]),
                "operation": action.regime[:, :kept].astype(np.int16),
                "state": np.array([np.array(date.points.x)[:, :kept]] * len(starts)),
                "stock_sums": stock.sum(axis=2),
                "stock": stock[..., :kept].copy(),
                "stock_quantiles": (stock if shard else np.sort(stock[:, :1]))[:, :1, ranks],
            }
        )
    by_date = {name: np.stack([date[name] for date in dates], axis=1) for name in dates[0]}
    return _Record(profit=profit, switches=switches, out_of_range=out_of_range, **by_date)
