"""The coarse lattice, and the teams that step large lattices."""

import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import dask.config
import numpy as np
import pytest
import standard
from helpers import assert_same_bits, black_scholes, claim, interrupt, plant
from scipy.interpolate import BarycentricInterpolator

import dswitch
from dswitch import Markovian, solver
from dswitch.markovian.coarse.layout import CoarseLayout
from dswitch.markovian.coarse.transfer import Transfer
from dswitch.markovian.lattice import Axis, Lattice
from dswitch.markovian.layout import Layout
from dswitch.markovian.team.planning import Planner
from dswitch.runtime.capacity import Capacity
from dswitch.runtime.executor import Executor, Resources
from dswitch.runtime.team import TeamLostError

STATES = {
    "x": {"initial": 0.1, "drift": "-x", "volatility": 1.0},
    "y": {"initial": 0, "drift": "0.2 * t", "volatility": 0.5},
}
REGIMES = {"off": {"terminal": "max(x, y)"}, "on": {"profit": "x - y * (1 + t)", "min_stay": 0.3}}
PROBLEM = plant(state=STATES, regime=REGIMES, correlation={"default": 0.4}, decisions=4)
SIZES = {"steps": 8, "points": {"x": 150, "y": 131}}


@pytest.fixture
def small_is_large(monkeypatch):
    """Tiny lattices have a coarse one, and are worth every worker."""
    monkeypatch.setattr("dswitch.markovian.coarse.ratios._LEAST_VALUES", 1)
    monkeypatch.setattr("dswitch.markovian.team.planning.MESSAGE_SECONDS", 0)
    monkeypatch.setattr("dswitch.markovian.team.planning.BYTE_SECONDS", 0)


def dense_interpolation(fine, ratio, coarse):
    """P, in the rows whose eight coarse points all exist."""
    matrix = np.zeros((fine, coarse))
    for i in range(3 * ratio, min((coarse - 4) * ratio, fine)):
        nodes = np.arange(-3, 5) + i // ratio
        matrix[i, nodes] = BarycentricInterpolator(nodes, np.eye(8))(i / ratio)
    return matrix


def test_interpolation_and_restriction_against_dense_matrices():
    shape, ratios, rng = (75, 60, 90), (3, 2, 4), np.random.default_rng(0)
    transfer = Transfer(Lattice(tuple(Axis(0, 0.1, 0, n, False, -np.inf, np.inf) for n in shape)), ratios)
    coarse, box = transfer.coarse, ((24, 50), (17, 40), (32, 57))
    dense = map(dense_interpolation, shape, ratios, coarse.shape)
    p = [matrix[slice(*span)] for matrix, span in zip(dense, box, strict=True)]
    values = rng.normal(size=(2, *coarse.shape))
    expected = np.einsum("mabc,ia,jb,kc->mijk", values, *p, optimize=True)
    np.testing.assert_allclose(transfer.interpolate(values, coarse.whole, box), expected, atol=1e-12)
    at_points = transfer.stencils(transfer.fine.points(box)).read(values, coarse.whole)
    np.testing.assert_allclose(at_points, expected.reshape(2, -1), atol=1e-9)

    fine = rng.normal(size=expected.shape)
    fills = (slice(*transfer.restriction(a, span, span).fills) for a, span in enumerate(box))
    summed = np.einsum("mijk,ia,jb,kc->mabc", fine, *p, optimize=True)[:, *fills] / np.prod(ratios)
    np.testing.assert_allclose(transfer.restrict(fine, box, box), summed, atol=1e-12)


@pytest.mark.parametrize("options", [{"points": 200}, {"points": 700}, {"tolerance": 1e-8}])
def test_the_stated_error_covers_the_coarse_lattices(options, small_is_large):
    """A kink at the initial state is its worst case."""
    state = {"s": {"initial": 100, "volatility": "0.2 * s", "scale": "log"}}
    result = dswitch.solve(claim(state, "max(s - 100, 0)", decisions=4), Markovian(**options))
    exact = black_scholes(100, 100, 0.2)[0]
    assert "coarse" in json.loads(result.attrs["method"])
    assert abs(result.initial_value.item() - exact) <= result.initial_error.item() <= 1e-3 * exact


@pytest.mark.parametrize("profit", ["max(x, 0)", "exp(-(x / 0.05)^2)"])
def test_a_profit_that_needs_every_point_has_them(profit, small_is_large):
    def layout(profit):
        return solver.plan(plant(regime={"off": {}, "on": {"profit": profit}}), Markovian(points=600))._first

    assert isinstance(layout("x"), CoarseLayout) and not isinstance(layout(profit), CoarseLayout)


def test_the_same_bits_in_a_team_on_threads_and_through_the_store(
    small_is_large, two_workers, tmp_path, monkeypatch
):
    method, sizes, team = Markovian(chunk=3000, checkpoint=3, **SIZES), [], Executor.team
    monkeypatch.setattr(Executor, "team", lambda *given: sizes.append(given[-1]) or team(*given))
    with dask.config.set(scheduler="sync"):
        alone = dswitch.solve(PROBLEM, method)
    assert min(json.loads(alone.attrs["method"])["coarse"].values()) > 1
    with dask.config.set(num_workers=5), monkeypatch.context() as patch:
        for module in ("team.partition", "team.expectation", "coarse.tiles"):
            patch.setattr(f"dswitch.markovian.{module}.THREAD_VALUES", 1)
        interrupt(PROBLEM, method, tmp_path / "a", lambda stage, done: stage.fills and done == 3)
    assert_same_bits(dswitch.solve(PROBLEM, method, store=tmp_path / "a", client=two_workers), alone)
    assert sizes[-1] == 2
    monkeypatch.setattr(Planner, "plan", lambda *_: None)  # as when the workers cannot hold the lattice
    assert_same_bits(dswitch.solve(PROBLEM, method), alone)


@pytest.mark.parametrize("has_coarse", [True, False])
@pytest.mark.slow
def test_a_team_with_neighbours_on_two_axes(has_coarse, small_is_large, monkeypatch):
    from distributed import Client, LocalCluster

    problem = dswitch.Problem(**standard.tolling(2).problem.source | {"decisions": 2})
    monkeypatch.setattr("dswitch.markovian.coarse.ratios._LEAST_POINTS", 16 if has_coarse else 100)
    monkeypatch.setattr("dswitch.markovian.coarse.ratios._PROFIT_ERROR", 1e-3)
    method = Markovian(points=49, steps=2, chunk=9000, save=2)
    with monkeypatch.context() as patch:
        patch.setattr(Layout, "team", lambda *_: None)
        expected = dswitch.solve(problem, method)
    assert ("coarse" in json.loads(expected.attrs["method"])) == has_coarse
    monkeypatch.setattr(Planner, "plan", lambda self, given: self._plan(self.partition((2, 2, 1)), given))
    monkeypatch.setattr(
        Layout, "planner", lambda self, *_: Planner(self.scheme, self.chunk) if self.shape[0] == 49 else None
    )
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=4, processes=False, protocol="tcp://", host="127.0.0.1", **quiet) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        assert_same_bits(dswitch.solve(problem, method, client=client), expected)


@pytest.mark.parametrize("has_coarse", [True, False])
def test_a_large_result_keeps_every_date_for_the_policy_tools(has_coarse, request, tmp_path, monkeypatch):
    if has_coarse:
        request.getfixturevalue("small_is_large")
    whole = dswitch.solve(PROBLEM, Markovian(save=5, **SIZES))
    monkeypatch.setattr("dswitch.markovian.layout._SAVED_BYTES", 1)
    monkeypatch.setattr("dswitch.policy.solution.execute_in_memory", None)
    large = dswitch.solve(PROBLEM, Markovian(**SIZES), store=tmp_path / "a")
    assert large.sizes["time"] == 2 and (large.sizes["solver_point_0"] < 150) == has_coarse
    points = {name: whole[name][40:100:7].values for name in STATES}
    found, expected = (dswitch.decide(result, 0.5, points) for result in (large, whole))
    np.testing.assert_allclose(found.value, expected.value, atol=1e-10)


def test_workers_with_their_own_disks_solve_again_for_missing_dates(two_workers, monkeypatch):
    method = {"points": 40, "steps": 12}
    whole, ends = (dswitch.solve(plant(), Markovian(save=save, **method)) for save in (13, 2))
    monkeypatch.setattr(Executor, "on_every_worker", lambda *_: {"far away": False})
    with pytest.warns(dswitch.SolverWarning, match="solved again"), monkeypatch.context() as patch:
        patch.setattr("dswitch.policy.again.execute", None)  # in this process only
        found = dswitch.simulate(ends, 200, client=two_workers)
    np.testing.assert_allclose(found.profit, dswitch.simulate(whole, 200).profit, atol=1e-9)


@pytest.mark.slow
def test_two_teams_share_workers_and_a_fault_or_a_death_ends_a_team(two_workers):
    def talk(fate, member):
        for turn in range(20):
            if member.rank == 1 and turn == 10 and fate == "fault":
                raise dswitch.InputError("the cause")
            if member.rank == 1 and turn == 10 and fate == "death":
                os.kill(os.getpid(), signal.SIGKILL)
            (heard,) = member.swap({1 - member.rank: np.array([member.rank, turn])}).values()
        return heard.tolist()

    def run(fate):
        return Executor(two_workers).team(talk, fate, 2)

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(run, ["well", "well"])) == [[[1, 19], [0, 19]]] * 2
    with pytest.raises(dswitch.InputError, match="the cause"):
        run("fault")
    with pytest.raises(TeamLostError):
        run("death")
    two_workers.wait_for_workers(2, timeout=120)


@pytest.mark.slow
def test_a_run_outlasts_a_lost_team_but_not_for_ever(small_is_large, two_workers, monkeypatch):
    method, team, losses = Markovian(checkpoint=3, **SIZES), Executor.team, [0]
    expected = dswitch.solve(PROBLEM, method)

    def losing(*given):
        found = team(*given)
        if len(losses) % period == 0:
            losses.append(0)
            raise TeamLostError("A worker left.")
        losses.append(0)
        return found

    monkeypatch.setattr(Executor, "team", losing)
    monkeypatch.setattr("dswitch.runtime.executor._SETTLING_SECONDS", 0)
    period = 2
    assert_same_bits(dswitch.solve(PROBLEM, method, client=two_workers), expected)
    period = 1
    with pytest.raises(dswitch.RunError, match="A worker left"):
        dswitch.solve(PROBLEM, method, client=two_workers)


def test_a_slice_that_the_workers_cannot_hold_is_planned_within_their_memory():
    plan = solver.plan(standard.tolling(2).problem, Markovian(points=1000, steps=100, save=2))
    assert plan._first.team(Resources(2, 1, 1e9)) is None
    assert plan.check(Capacity(Resources(2, 1, 1e9), 1e15)).memory < 1e9


def test_check_says_when_fewer_workers_would_do(cli):
    words = ("check", "ten-factor", "--set", "method.paths=80000", "--memory", "8GB", "--workers", 50)
    expected = json.loads(cli(*words, "--threads", 2, "--json")[1])["forecast"]
    assert expected["busy_cores"] == 10 and expected["enough_workers"] <= 5
    assert "would do about as well" in cli(*words)[1]
    assert "--threads" in cli(*words, "--threads", 0)[2]


def test_a_cluster_is_sized_from_a_machine_that_could_not_hold_the_result(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("dswitch.store.location.Location.free_bytes", lambda _: 1e3)
    words = ("check", "mine")
    code, out, said = cli(*words, "--workers", 2)
    assert code == 0 and "Busy cores" in out and "fits the workers" in out and "Give -o" in said
    for place in ((), ("--workers", 2, "-o", tmp_path / "r.zarr")):
        code, _, said = cli(*words, *place)
        assert code == 2 and "of disk" in said
