"""The tuned scheme's answer: what its policy earns on fresh paths, and how far that may be from the value."""

import copy
from typing import NamedTuple

import numpy as np

from dswitch.paths.duality import Moments, Trial, bound_shard, pool
from dswitch.paths.rule import Rule
from dswitch.paths.walker import Walker, shard_sizes, stream
from dswitch.process.dynamics import Points
from dswitch.runtime.graph import Graph
from dswitch.runtime.run import Run
from dswitch.switching import Costs, terminal_gains


class Estimate(NamedTuple):
    value: np.ndarray
    fit_error: np.ndarray  # two standard errors, and the gap to the dual bound
    time_error: np.ndarray


def estimate(rule: Rule, seed: int, fitted_on: int, run: Run) -> Estimate:
    """It takes about a third of the fit's work. The dual's gap narrows with the inner samples, so
    those grow too."""
    growth = min(max(fitted_on / 2**15, 1) ** 0.5, 8)
    paths = max(int(fitted_on / 16 / growth), min(fitted_on // 8, 2048), 128)
    dynamics, graph = rule.dynamics, Graph()
    trial = Trial(rule, seed, "estimate", inner=round(8 * growth), sparse=not dynamics.problem.decisions)
    shared, shards = (
        graph.data(trial),
        shard_sizes(paths, min(trial.shard, -(-paths // 2) if paths > 1024 else paths)),
    )
    wanted = [graph.reduce(pool, [graph.add(bound_shard, shared, i, size) for i, size in enumerate(shards)])]
    if not dynamics.exact_in_time:
        sizes = shard_sizes(max(paths // 4, 128), 4096)
        wanted.append(
            graph.reduce(pool, [graph.add(_halved, shared, i, size) for i, size in enumerate(sizes)])
        )
    bounds, *halved = run.executor.compute(graph, wanted)
    lower, upper, sparse = bounds.mean
    time_error = np.abs(sparse) + sum(2 * (np.abs(change.mean) + change.standard_error) for change in halved)
    return Estimate(lower, 2 * bounds.standard_error[0] + np.maximum(upper - lower, 0), time_error)


def _halved(trial: Trial, shard: int, paths: int) -> Moments:
    """What the same switches earn more if each step of the same Brownian paths is cut in two."""
    rule, rng = copy.copy(trial.rule), stream(trial.seed, "halved", shard)
    walker, dynamics, modes = rule.walker, rule.dynamics, rule.modes
    finer, q = Walker(dynamics, walker.timeline, 2 * walker.parts), len(dynamics.problem.regimes)
    # Each path has two finer ones, whose Brownian bridges are opposite.
    coarse, fine = (
        Points(dynamics, walker.start(paths), rule.kinks),
        Points(dynamics, walker.start(2 * paths)),
    )
    mode, each, change = (
        np.repeat(np.arange(q)[:, None], paths, axis=1),
        np.arange(paths),
        np.zeros((q, paths)),
    )

    def excess(on_fine: np.ndarray, on_coarse: np.ndarray) -> np.ndarray:
        found = (on_fine[:, :paths] + on_fine[:, paths:]) / 2 - on_coarse
        return np.where(np.isfinite(found), found, 0)  # a finer path may stray to where a switch is forbidden

    for k in range(walker.dates + 1):
        now, held = rule.at(k, coarse), modes.regime[mode]
        choice = now.policy[mode, each]
        paid = Costs.at(fine, walker.time(k)).paid(np.tile(held, 2), np.tile(choice, 2))
        change -= walker.discount_to(k) * excess(paid, now.costs.paid(held, choice))
        mode = modes.target[mode, choice]
        if k == walker.dates:
            gains = excess(terminal_gains(modes, fine), now.continuation)[mode, each]
        else:
            z, bridge = walker.noise(rng, paths), walker.noise(rng, paths)
            halves = np.concatenate([z + bridge, z - bridge], axis=3) / np.sqrt(2)
            halves = np.stack([halves, np.roll(halves, paths, axis=3)], axis=1).reshape(
                finer.parts, *halves.shape[1:]
            )
            (coarse, earned), (fine, more) = (
                walker.advance(k, coarse, z, kinks=rule.kinks),
                finer.advance(k, fine, halves),
            )
            gains = excess(more[:, 0], earned[:, 0])[choice, each]
        change += walker.discount_to(k) * gains
    return Moments.of(change)
