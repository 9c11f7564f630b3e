"""The derivative of the initial value with respect to each initial state, a curve, or parameters."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from dswitch.errors import InputError, SolverWarning
from dswitch.inputs import keys
from dswitch.markovian.jumps.domain import chains
from dswitch.numerics.sampling import Moments, pool, shard_sizes
from dswitch.paths.duality import BoundJob, path_bounds
from dswitch.paths.rollout import by_regime
from dswitch.policy.bounds import usual_paths
from dswitch.policy.changes import curve_changes, parameter_changes
from dswitch.policy.deltas import derivatives
from dswitch.policy.shards import run_shards
from dswitch.policy.simulate import path_count
from dswitch.policy.solution import Result, Solution
from dswitch.problem.model import Problem

_INNER, _LEAST_PATHS = 4, 512
_CELL_SHARE, _SCALE_SHARE = 100, 200  # a bump is a cell, or a state's scale, over these


def sensitivities(
    result: Result,
    *,
    curve: str | None = None,
    by: str | None = None,
    parameters: Sequence[str] | None = None,
    paths: int | None = None,
    seed: int | None = None,
    client: Any = None,
    problem: Problem | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """The derivative of `initial_value` by the initial states, or by a curve's periods, or by parameters.

    For a curve or parameters, the policy's own choices are valued again under a small change either way,
    on one set of fresh paths. For the states, on a tuned lattice it is the slope of the value. Otherwise the
    policy is valued from either side of the initial state on the same fresh paths; an optimal policy's own
    change counts only at second order. At a limit of the state the difference is one-sided.

    Args:
        result: From `solve`, or its store.
        curve: A curve's name. Each delta is the change in value for a unit added to it in one period.
        by: The periods: "row" (default), "day", "week", "month", "quarter" or "year".
        parameters: Names from the problem's `parameters`.
        paths: Fresh paths, where they are used.
        seed: By default the result's.
        client: A `distributed.Client`. By default the current one, or else this machine's cores.
        problem: The problem, if it has callables and was solved in another process.
        progress: Show a bar on standard error during long work.

    Returns:
        `sensitivity` by `regime` and `state`, and its `standard_error`, which is NaN if no paths were used.
        For a curve, `delta` and its `standard_error` by `regime` and `period`. For parameters,
        `sensitivity` and its `standard_error` by `regime` and `parameter`.
    """
    solution = Solution(result, problem)
    solution.require_model("sensitivities", "Change the paths or the problem a little, and solve again.")
    problem = solution.problem
    if curve is not None and parameters is not None:
        raise InputError("sensitivities: give a curve or parameters, in a call for each.")
    if curve is None and by is not None:
        raise InputError(
            f"by is for the periods of a curve, and none is given. Name one of {list(problem.curves)}."
        )
    if curve is not None or parameters is not None:
        changes = (
            curve_changes(solution, curve, by)
            if curve is not None
            else parameter_changes(solution, parameters)
        )
        return derivatives(solution, changes, paths, seed, client, progress)
    if solution.solved.has_slopes:
        slope = _slopes(solution)
        error = np.full(slope.shape, np.nan)
    else:
        ends, widths = _either_side(solution, _bumps(solution))
        job = BoundJob(
            solution.rule(client=client, progress=progress), solution.seed(seed), "sensitivities", _INNER
        )
        if paths is None:
            paths = max(usual_paths(job) // (2 * len(problem.states)), _LEAST_PATHS)
        paths = path_count(keys.whole(paths, "paths", 2))
        sizes = shard_sizes(paths, min(job.shard, -(-paths // 2)))
        moments = pool(*run_shards(_differences, (job, ends), sizes, client, progress))
        slope, error = (
            by_regime(part / widths, solution.walker) for part in (moments.mean, moments.standard_error)
        )
    discrete = list(chains(solution.dynamics))
    slope[:, discrete] = error[:, discrete] = np.nan
    if discrete:
        names = ", ".join(problem.state_names[a] for a in discrete)
        warnings.warn(
            f"The sensitivity to {names} is NaN, since a Markov chain has no values near its own. "
            "Sweep over its initial value instead.",
            SolverWarning,
            stacklevel=2,
        )
    variables = {"sensitivity": (("regime", "state"), slope), "standard_error": (("regime", "state"), error)}
    return xr.Dataset(variables, {"regime": problem.regime_names, "state": problem.state_names})


def _slopes(solution: Solution) -> np.ndarray:
    """By (regime, state), from the rule's own values."""
    rule, d = solution.rule([0]), len(solution.problem.states)
    cells = np.array([np.diff(rule.scan(0, a)[:2])[0] for a in range(d)])
    ends, widths = _either_side(solution, cells / _CELL_SHARE)
    decision, control = rule.at(0, rule.points(ends.reshape(2 * d, d).T.copy())), rule.control
    action = control.act(control.start(control.feasible_starts, 2 * d), decision)
    values = decision.value[control.feasible_starts] if action.value is None else action.value
    values = by_regime(values, rule.walker).reshape(-1, d, 2)
    return np.asarray((values[..., 1] - values[..., 0]) / widths)


def _bumps(solution: Solution) -> np.ndarray:
    """Small for each state's scale, and near its deviation, so that the fit has paths to go by."""
    dynamics = solution.dynamics
    deviations = np.max([motion.spread for motion in dynamics.motions], axis=0)
    deviations *= math.sqrt(min(solution.problem.horizon, 1 / (dynamics.rate() or 1e-300)))
    small = dynamics.motions[0].scale / _SCALE_SHARE
    return np.where(deviations > 0, np.clip(small, deviations / 8, 2 * deviations), small)


def _either_side(solution: Solution, bumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Starting points (bumped state, side, state), and how far apart each pair is in the user's units."""
    dynamics = solution.dynamics
    ends = np.clip(
        dynamics.origin + np.diag(bumps)[:, None] * np.array([[-1], [1]]), dynamics.low, dynamics.high
    )
    low, high = np.array(dynamics.to_user(list(np.einsum("asa->as", ends)))).T
    return ends, high - low


def _differences(shared: tuple[BoundJob, np.ndarray], shard: int, paths: int) -> Moments:
    """By (regime, state): what the policy earns from the upper starting point, less from the lower."""
    job, ends = shared
    earned = np.array([[path_bounds(job, shard, paths, origin).lower for origin in pair] for pair in ends])
    return Moments.of((earned[:, 1] - earned[:, 0]).swapaxes(0, 1))
