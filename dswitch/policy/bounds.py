"""A confidence interval for the value: the policy from below, and the martingale dual from above."""

from typing import Any

import numpy as np
import xarray as xr

from dswitch.inputs import keys
from dswitch.numerics.sampling import shard_sizes
from dswitch.numerics.simd import LANES
from dswitch.paths.duality import BoundJob, bound_shard, pool_bounds
from dswitch.paths.rollout import by_regime, cohorts
from dswitch.policy.held_out import held_out_bounds
from dswitch.policy.shards import run_shards
from dswitch.policy.simulate import path_count
from dswitch.policy.solution import Result, Solution
from dswitch.problem.model import Problem
from dswitch.store.schema import Json

_NORMAL = 1.959964  # 2.5% in each tail
_WORK = 6e7  # steps of one state, that the default number of paths takes
_USUAL_PATHS, _ROUND = (2048, 32768), 256  # that number is within these, and a multiple of this
_STOCK_WORK, _LEAST_WITH_A_STOCK = 1e8, 128
# An interval spans 3.92 standard errors and `initial_error` 3, which calls for 1.7 times the paths at least.
_MATCHING = 3
_NO_UPPER_BOUND = (
    "There is no upper bound, because the regime drives the state: the dual chooses regimes in "
    "hindsight along a fixed path, and here each choice would change the path."
)


def bounds(
    result: Result,
    *,
    paths: int | None = None,
    seed: int | None = None,
    client: Any = None,
    problem: Problem | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """A 95% interval for the initial value, which holds however coarse the result is.

    It is for the problem that may switch on the result's decision dates, and whose paths take the
    result's time step; the attribute `bounded` gives both. If the problem as stated may differ from that
    one by more than the interval's width, the attribute `note` says so. Where the regime drives the state,
    there is no upper bound, and `upper` is NaN.

    Args:
        result: From `solve`, or its store.
        paths: Fresh paths. By default some seconds' worth, or more if a tree's tolerance needs them.
        seed: By default the result's. The paths are independent of those that it was fitted on.
        client: A `distributed.Client`. By default the current one, or else this machine's cores.
        problem: The problem, if it has callables and was solved in another process.
        progress: Show a bar on standard error during long work.

    Returns:
        By starting regime: `lower` and `upper`, and the estimates that they widen by 1.96 standard
        errors: `policy_value`, `policy_error`, `dual_value` and `dual_error`.
    """
    solution = Solution(result, problem)
    if solution.has_given_paths:
        return held_out_bounds(solution, paths)
    dynamics, walker, names = solution.dynamics, solution.walker, solution.problem.regime_names
    paths = None if paths is None else path_count(keys.whole(paths, "paths", 100))
    rule = solution.rule(client=client, progress=progress)
    job = BoundJob(rule, solution.seed(seed), "bounds", _inner_samples(solution))
    job, paths = _matching_tolerance(job, paths, solution.method.get("fresh"))
    sizes = shard_sizes(paths, min(job.shard, -(-paths // 2)))
    found = pool_bounds(*run_shards(bound_shard, job, sizes, client, progress))
    lower, below = by_regime(found.lower.mean, walker), by_regime(found.lower.standard_error, walker)
    upper, above = by_regime(found.upper.mean, walker), by_regime(found.upper.standard_error, walker)
    rounding = 1e-14 * walker.dates * np.abs(lower)
    variables = {
        "lower": lower - _NORMAL * below - rounding,
        "upper": upper + _NORMAL * above + rounding + solution.method.get("level_error", 0.0),
        "policy_value": lower,
        "policy_error": below,
        "dual_value": upper,
        "dual_error": above,
    }
    is_exact = job.rule.averaging.is_exact
    attrs = {"paths": paths, "seed": job.seed, "bounded": _bounded(solution, is_exact)}
    notes = [_NO_UPPER_BOUND] if dynamics.controlled else []
    if not (solution.problem.decisions and is_exact):
        notes += _time_step_notes(solution, lower, variables["lower"], variables["upper"])
    else:
        notes += _disagreement_notes(solution, variables["lower"], variables["upper"])
    if notes:
        attrs["note"] = " ".join(notes)
    return xr.Dataset({name: ("regime", data) for name, data in variables.items()}, {"regime": names}, attrs)


def _inner_samples(solution: Solution) -> int:
    """For each expectation. Over many dates their errors average out, so fewer will do."""
    if solution.dynamics.controlled or solution.dates > 200:
        return 8
    return 16 if solution.dates > 32 else 48


def _matching_tolerance(job: BoundJob, paths: int | None, fresh: Json | None) -> tuple[BoundJob, int]:
    """The job and its paths. `fresh` has the paths and inner samples with which a tree met its tolerance."""
    if fresh is None:
        return job, paths or usual_paths(job)
    finer, needed = job._replace(inner=max(job.inner, fresh["inner"])), _MATCHING * fresh["paths"]
    if paths or usual_paths(finer) >= needed:
        return finer, paths or usual_paths(finer)
    return job._replace(inner=fresh["inner"]), needed


def usual_paths(job: BoundJob) -> int:
    """Some seconds' worth."""
    walker, dynamics = job.rule.averaging, job.rule.dynamics
    steps = job.samples * len(cohorts(walker)) * walker.dates * walker.parts
    work = steps * (len(dynamics.origin) + 1 + len(job.rule.modes) / LANES)
    if dynamics.problem.stock is not None:  # many dates with many levels: fewer paths have as little noise
        return int(np.clip(_STOCK_WORK / work, _LEAST_WITH_A_STOCK, _USUAL_PATHS[1]))
    return _ROUND * int(np.clip(_WORK / work, *_USUAL_PATHS) // _ROUND)


def _time_step_notes(
    solution: Solution, policy_value: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> list[str]:
    """A warning if the stated problem may differ from the discrete one by more than the interval's width."""
    result = solution.result
    stated, error = result["initial_value"].values, result["initial_error"].values
    if np.isnan(error).all():
        return [
            "This interval is for the problem in discrete time, and the paper's schemes do not estimate how "
            "far the problem as stated is from that. It may lie outside the interval."
        ]
    distances = np.abs(stated - policy_value) + error
    if (
        np.nanmax(error) <= np.nan_to_num(upper - lower).max()
        and not ((stated < lower) | (stated > upper)).any()
    ):
        return []
    i = int(np.nanargmax(distances))
    name = solution.problem.regime_names[i]
    return [
        "This interval is NOT one for the problem as stated, whose value may lie outside it. It is for the "
        f"problem in discrete time, and the two may differ by {distances[i]:.2g}. "
        f"For the problem as stated, the solver's estimate is {stated[i]:.7g} ± {error[i]:.2g}, "
        f"starting in {name}. More steps bring the two closer."
    ]


def _disagreement_notes(solution: Solution, lower: np.ndarray, upper: np.ndarray) -> list[str]:
    """A warning if the interval and the solver's own estimate are far apart."""
    stated, error = solution.result["initial_value"].values, solution.result["initial_error"].values
    slack = error + np.nan_to_num(upper - lower, nan=np.inf)
    apart = (stated + slack < lower) | (stated - slack > upper)
    if not apart.any():
        return []
    i = int(apart.argmax())
    name = solution.problem.regime_names[i]
    return [
        f"The solver's estimate, {stated[i]:.7g} ± {error[i]:.2g} starting in {name}, "
        "is well outside this interval. The paths may have missed a payoff that is rare: take more paths."
    ]


def _bounded(solution: Solution, is_exact: bool) -> str:
    walker, dynamics = solution.walker, solution.dynamics
    text = f"switching only at multiples of {walker.time(1):.6g} ({walker.dates + 1} dates)"
    longest = max(walker.timeline.lengths)
    if not walker.timeline.is_even:
        text = f"switching only on {walker.dates + 1} dates, at most {longest:.6g} apart"
    if not is_exact:
        steps = "exact steps" if dynamics.has_exact_steps else "second-order steps"
        text += f", on {steps} of {longest / walker.parts:.6g} with profit by the trapezoid rule"
    if level_error := solution.method.get("level_error"):
        text += f"; the upper end includes {level_error:.2g} for the grid of {walker.levels} levels"
    return text + ("" if solution.problem.decisions else "; switching at any time is worth more")
