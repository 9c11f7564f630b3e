"""The derivative of the initial value with respect to each initial state."""

import math
from typing import Any

import numpy as np
import xarray as xr

from dswitch.inputs import keys
from dswitch.paths.duality import Moments, Trial, path_bounds, pool
from dswitch.paths.walker import shard_sizes
from dswitch.policy.bounds import usual_paths
from dswitch.policy.shards import run_shards
from dswitch.policy.simulate import path_count
from dswitch.policy.solution import Result, Solution
from dswitch.problem.model import Problem
from dswitch.process.dynamics import Points


def sensitivities(
    result: Result,
    *,
    paths: int | None = None,
    seed: int | None = None,
    client: Any = None,
    problem: Problem | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """d(initial_value) / d(initial state), in the user's units.

    On a tuned lattice it is the slope of the value. Otherwise the policy is valued from either side of the
    initial state on the same fresh paths; an optimal policy's own change counts only at second order.
    At a limit of the state the difference is one-sided.

    Args:
        result: From `solve`, or its store.
        paths: Fresh paths, where they are used.
        seed: By default the result's.
        client: A `distributed.Client`. By default the current one, or else this machine's cores.
        problem: The problem, if it has callables and was solved in another process.
        progress: Show a bar on standard error during long work.

    Returns:
        `sensitivity` by `regime` and `state`, and its `standard_error`, which is NaN if no paths were used.
    """
    solution = Solution(result, problem)
    dynamics, problem = solution.dynamics, solution.problem
    q, d = len(problem.regimes), len(problem.states)
    if solution.on_lattice and not solution.space.euler and min(solution.method["points"].values()) > 1:
        rule = solution.rule([0])
        ends, widths = _either_side(
            solution, np.array([np.diff(rule.scan(0, a)[:2])[0] / 100 for a in range(d)])
        )
        values = rule.at(0, Points(dynamics, ends.reshape(2 * d, d).T.copy())).value[:q].reshape(q, d, 2)
        slope, error = (values[..., 1] - values[..., 0]) / widths, np.full((q, d), np.nan)
    else:
        spread = np.max([motion.spread for motion in dynamics.motions], axis=0)
        spread *= math.sqrt(min(problem.horizon, 1 / (dynamics.rate() or 1e-300)))
        scale = dynamics.motions[0].scale / 200
        ends, widths = _either_side(
            solution, np.where(spread > 0, np.clip(scale, spread / 8, 2 * spread), scale)
        )
        trial = Trial(solution.rule(), solution.seed(seed), "sensitivities", inner=4)
        paths = (
            max(usual_paths(solution, 4) // (2 * d), 512)
            if paths is None
            else path_count(keys.whole(paths, "paths", 2))
        )
        sizes = shard_sizes(paths, min(trial.shard, -(-paths // 2)))
        moments = pool(*run_shards(_differences, (trial, ends), sizes, client, progress))
        slope, error = moments.mean / widths, moments.standard_error / widths
    variables = {"sensitivity": (("regime", "state"), slope), "standard_error": (("regime", "state"), error)}
    return xr.Dataset(variables, {"regime": problem.regime_names, "state": problem.state_names})


def _either_side(solution: Solution, bumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Starting points (bumped state, side, state), and how far apart each pair is in the user's units."""
    dynamics = solution.dynamics
    ends = np.clip(
        dynamics.origin + np.diag(bumps)[:, None] * np.array([[-1], [1]]), dynamics.low, dynamics.high
    )
    low, high = np.array(dynamics.to_user(list(np.einsum("asa->as", ends)))).T
    return ends, high - low


def _differences(job: tuple[Trial, np.ndarray], shard: int, paths: int) -> Moments:
    trial, ends = job
    earned = np.array([[path_bounds(trial, shard, paths, origin)[0] for origin in pair] for pair in ends])
    return Moments.of((earned[:, 1] - earned[:, 0]).swapaxes(0, 1))
