import itertools
import json

import numpy as np
import pytest
from contracts import DISCOUNT, REVERSION, enumerated, odd_store, random_contract, store
from helpers import assert_same_bits, fixture, interrupt
from scipy.optimize import linprog

import dswitch
from dswitch import InputError, Marginal, Markovian, SolverWarning

SMALL_TREE = Marginal(paths=4096)
CONTRACTS = {
    "free moves": (store(), 1),
    "take or pay": (store({"initial": 0, "max": 12, "final": [7, 10], "move": [0, 2], "buy": "-x"}), 1),
    "an inflow": (store({"loss": -0.5, "move": [-1.5, 0]}), 0.5),
    "a least amount": (store({"initial": 0, "max": 9, "move": [0.5, 2], "buy": "-x"}), 0.5),
    "a holding cost": (store(regime={"run": {"profit": "-0.1 * gas", "terminal": "gas * (4 + x)"}}), 1),
    "selling dearer than buying": (store({"buy": "5 + x", "sell": "5.3 + x"}), 1),
}


def assert_covers(result, exact, most):
    assert (
        np.abs(result.initial_value - exact).max() <= result.initial_error.max() + 3e-5 * np.abs(exact).max()
    )
    assert result.initial_error.max() <= most * np.abs(exact).max()


@pytest.mark.parametrize("name", CONTRACTS)
def test_both_methods_and_the_bounds_against_enumeration(name):
    problem, unit = CONTRACTS[name]
    exact, result = enumerated(problem, unit), dswitch.solve(problem)
    assert_covers(result, exact, 1e-3)
    assert_covers(dswitch.solve(problem, SMALL_TREE), exact, 0.05)
    found, slack = dswitch.bounds(result, paths=600), 3e-4 * abs(exact[0])
    assert found.lower - slack <= exact <= found.upper + slack and found.upper - found.lower < 100 * slack
    run = dswitch.simulate(result, 4000)
    assert abs(run["mean"] - exact) < 4 * run.standard_error


@pytest.mark.parametrize("seed", range(6))
def test_random_contracts_with_regimes(seed):
    problem = random_contract(np.random.default_rng(seed))
    exact, result = enumerated(problem), dswitch.solve(problem)
    assert_covers(result, exact, 1e-3)
    found = dswitch.bounds(result, paths=300)
    assert ((found.lower - 3e-3 <= exact) & (exact <= found.upper + 3e-3)).all()


def test_the_error_includes_the_grid_of_levels():
    problem = store({"move": [-1.3, 0.7], "final": 1.1})
    exact = enumerated(problem, 0.1, points=201)
    for method in (Markovian(levels=6), Marginal(levels=6, paths=4096)):
        with (
            pytest.warns(SolverWarning, match="method.levels")
            if method.name == "markovian"
            else np.errstate()
        ):
            coarse = dswitch.solve(problem, method)
        assert coarse.sizes["gas"] == 6 and abs(coarse.initial_value - exact) <= coarse.initial_error
        assert dswitch.bounds(coarse, paths=500).upper >= exact
    assert_covers(dswitch.solve(problem), exact, 1e-3)


def test_a_loss_in_proportion_to_the_level():
    """Never sold before the horizon, and bought only at first: the value is linear."""
    stock = {"move": [0, "where(t == 0, 2, 0)"], "loss": "0.07 * gas", "buy": 1}
    result = dswitch.solve(store(stock, regime={"run": {"terminal": "gas * 3"}}))
    assert result.initial_value == pytest.approx((0.93 + 2) * 0.93**5 * 3 * np.exp(-6 * DISCOUNT) - 2)


def test_a_profit_in_both_the_level_and_a_state():
    problem = store({"move": 0}, regime={"run": {"profit": "gas * x"}})
    rate = REVERSION + DISCOUNT
    result = dswitch.solve(problem, Markovian(levels=3, tolerance=1e-4))
    assert result.initial_value == pytest.approx(0.2 * -np.expm1(-6 * rate) / rate, rel=1e-4)
    assert result.value.sel(time=0, x=0.2, gas=4) == pytest.approx(4 * result.initial_value)


@pytest.mark.parametrize("state", [{}, {"min": -50}], ids=["gaussian", "by paths"])
def test_the_intrinsic_value_against_a_linear_programme(state):
    t = np.arange(6)
    mean = 0.2 * np.exp(-REVERSION * t) + np.sin(t)
    states = {"x": {"initial": 0.2, "drift": f"-{REVERSION} * x", "volatility": 1.0} | state}
    result = dswitch.solve(store({"buy": "5.1 + x + sin(t)", "sell": "5 + x + sin(t)"}, state=states))
    costs = np.concatenate([5.1 + mean, -5 - mean]) * np.tile(np.exp(-DISCOUNT * t), 2)
    change = np.hstack([np.tri(6), -np.tri(6)])
    best = linprog(costs, np.vstack([change, -change]), [3] * 6 + [1] * 6, bounds=[(0, 1)] * 6 + [(0, 2)] * 6)
    assert result.intrinsic_value == pytest.approx(-best.fun, rel=1e-6) and result.intrinsic_error < 1e-5


def test_a_swing_is_the_same_as_a_stock_and_as_switches():
    stock, switches = (
        dswitch.solve(problem) for problem in (dswitch.load("swing"), fixture("swing-by-switches"))
    )
    assert (
        abs(stock.initial_value[0] - switches.initial_value[0])
        <= stock.initial_error[0] + switches.initial_error[0]
    )


def test_four_factors_that_add_up_to_one():
    state = {"initial": 0.05, "drift": None, "volatility": 0.5}
    states = {name: state | {"drift": f"-{REVERSION} * {name}"} for name in "abcd"}
    result = dswitch.solve(store(state=states, define={"x": "a + b + c + d"}), Marginal(paths=8192))
    assert result.move.dims == ("time", "regime", "gas", "node")
    assert_covers(result, enumerated(store()), 0.01)


def test_the_result_has_no_value_where_the_limits_cannot_be_met():
    result = dswitch.solve(CONTRACTS["take or pay"][0])
    assert result.value.dims == result.move.dims == result.policy.dims == ("time", "regime", "gas", "x")
    last = result.sel(time=5, regime="run").isel(x=0)
    assert last.gas[last.value.notnull()].values.tolist() == [5, 6, 7, 8, 9, 10]
    assert ((last.policy == -1) == last.move.isnull()).all() and last.move.sel(gas=5) == 2


def test_a_regime_that_cannot_start():
    regimes = {"open": {}, "shut": {"move": {"gas": 0}}}
    with pytest.warns(SolverWarning, match="Starting in shut"):
        result = dswitch.solve(store({"final": 0}, regime=regimes, cost={"open": {"shut": 0}}))
    assert result.initial_value[0] == pytest.approx(enumerated(store({"final": 0}))[0], rel=1e-3)
    for found in (
        result.initial_value,
        dswitch.bounds(result, paths=100).upper,
        dswitch.simulate(result, 50)["mean"],
    ):
        assert found.isnull().values.tolist() == [False, True]


@pytest.mark.parametrize("limit", ["where(t >= {k} / 365, 1, 0)", "where(floor(365 * t) >= {k}, 1, 0)"])
def test_a_dated_limit_falls_on_its_own_day(limit):
    for k in range(1, 22, 2):
        stock = {"initial": 0, "max": 30, "move": limit.format(k=k), "buy": -1}
        problem = store(stock, 22, horizon="22 / 365", discount=0)
        assert dswitch.solve(problem, Markovian(points=4)).initial_value == pytest.approx(22 - k)


@pytest.mark.parametrize(
    ("stock", "message"),
    [
        ({"final": 4, "move": [-1, 0.25]}, r"final cannot be met at date 6 .* at least 4 .* reached is 2\.5"),
        ({"min": "where(t == 2, 3.5, 0)"}, r"min cannot be met at date 2 .* 3\.5 .* reached is 3"),
        ({"initial": 9}, r"initial \(9\) must lie between"),
        ({"move": [1, -1]}, "its least, 1, is above its most"),
        ({"max": "4 + x"}, "max uses x"),
        ({"buy": "gas"}, "buy uses gas"),
        ({"moves": 1}, "Did you mean 'move'"),
    ],
)
def test_bad_stocks_are_refused(stock, message):
    with pytest.raises(InputError, match=message):
        dswitch.solve(store(stock))


def test_what_takes_no_stock():
    with pytest.raises(InputError, match=r"stock\.gas: the paper's"):
        dswitch.solve(store(), Markovian(scheme="paper"))
    with pytest.raises(InputError, match=r"method\.levels"):
        dswitch.solve(dswitch.load("paper"), Markovian(levels=5))
    with pytest.raises(InputError, match="decisions is missing"):
        store(decisions=None)


@pytest.mark.parametrize(
    "method", [Markovian(points=24, chunk=150, checkpoint=2), Marginal(paths=2000, checkpoint=2)], ids=str
)
def test_the_same_bits_on_workers_and_after_a_resume(method, two_workers, tmp_path):
    states = {name: {"initial": 0.1, "drift": f"-0.3 * {name}", "volatility": 0.7} for name in "ab"}
    problem = store(state=states, define={"x": "a + b"}, regime={"run": {"profit": "-0.1 * gas"}})
    alone = dswitch.solve(problem, method)
    interrupt(problem, method, tmp_path / "r", lambda stage, done: stage.fills and done >= 4)
    resumed = dswitch.solve(problem, method, store=tmp_path / "r", client=two_workers)
    assert_same_bits(alone, resumed)
    assert json.loads(resumed.attrs["method"])["levels"] == 5
    assert dswitch.bounds(alone, paths=200).equals(
        dswitch.bounds(tmp_path / "r", paths=200, client=two_workers)
    )


def test_under_several_states_a_coarse_grid_of_levels_is_corrected_by_a_fine_one():
    states = {
        name: {"initial": 0.1, "drift": f"-{REVERSION} * {name}", "volatility": 0.5**0.5} for name in "ab"
    }
    stock = {"move": ["-interp(gas, 0, 0.5, 4, 1.5)", 0.8]}
    exact = dswitch.solve(store(stock), Markovian(tolerance=1e-4)).initial_value.values
    problem = store(stock, state=states, define={"x": "a + b"})
    result = dswitch.solve(problem)
    assert abs(result.initial_value - exact) <= result.initial_error <= 1e-3 * exact
    plain = dswitch.solve(problem, Markovian(points=48, levels=result.sizes["gas"]))
    assert abs(plain.initial_value - exact) > 2 * abs(result.initial_value - exact)


def test_a_level_as_a_state_whose_deliveries_begin_late():
    as_state = dswitch.Problem(
        horizon=6,
        decisions=6,
        discount=0,
        state={
            "x": {"initial": 0.2, "drift": "-0.3 * x", "volatility": 1},
            "taken": {"initial": 0, "min": 0, "max": 18},
        },
        define={"rate": "where(t >= 2, 3, 0)", "penalty": "-50 * (max(6 - taken, 0) + max(taken - 9, 0))"},
        regime={
            "none": {"terminal": "penalty"},
            "full": {"drift": {"taken": "rate"}, "profit": "rate * x", "terminal": "penalty"},
        },
        cost={"default": 0},
    )
    mean = -np.expm1(-REVERSION) / REVERSION  # of x over a day, for each unit at its start
    stock = {
        "initial": 0,
        "max": 9,
        "final": [6, 9],
        "move": [0, "where(t >= 2, 3, 0)"],
        "buy": f"-{mean} * x",
    }
    exact = dswitch.solve(store(stock, discount=0), Markovian(tolerance=1e-5)).initial_value.values
    assert_covers(dswitch.solve(as_state), exact, 1e-3)


def traded_at(prices, **stock):
    """At these prices times a martingale, so that the best schedule is known today."""
    return dswitch.Problem(
        horizon=len(prices),
        decisions=len(prices),
        curve={"f": {"times": list(range(len(prices))), "values": prices}},
        state={"s": {"initial": 1, "volatility": "0.1 * s"}},
        stock={"gas": {"buy": "f * s", "sell": "f * s"} | stock},
    )


@pytest.mark.parametrize("method", [Markovian(), Markovian(tolerance=1e-6), Markovian(levels=33), SMALL_TREE])
@pytest.mark.filterwarnings("ignore:The tolerance")
def test_a_rate_just_beside_a_level_of_every_doubled_grid(method):
    problem = traded_at([28, 26, 26, 32, 21, 36], initial=21.5, max=100, move=[-31.6, 33.7])
    result = dswitch.solve(problem, method)
    assert abs(result.initial_value.item() - (21.5 * 28 + 31.6 * (6 + 15))) <= result.initial_error.item()


def test_a_maximum_that_is_far_out_of_reach_changes_nothing():
    stock = {"initial": 0, "move": [-25, 25], "loss": "0.125 * gas"}
    loose, free = (dswitch.solve(traded_at([20, 40, 30], **stock | more)) for more in ({"max": 1e6}, {}))
    assert loose.initial_value.item() == free.initial_value.item()
    assert loose.initial_value.item() == pytest.approx(25 * (0.875 * 40 - 20), rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The tolerance")
def test_odd_stores_against_linear_programmes():
    ratios = []
    for number in range(30):
        problem, exact = odd_store(np.random.default_rng([7, number]))
        result = dswitch.solve(problem, Markovian(save=2))
        ratios.append(
            abs(result.initial_value - exact).item() / (result.initial_error + 1e-7 * abs(exact)).item()
        )
    assert max(ratios) < 2 and np.mean(np.array(ratios) <= 1) >= 0.9


@pytest.mark.filterwarnings("ignore:The tolerance")
def test_forced_moves_of_odd_sizes_into_a_narrow_final_range():
    prices, amounts = [31, 24, 35, 28, 22, 37, 30, 33], {"idle": 0, "fill": 0.798, "draw": -1.561}
    moves = np.array(list(itertools.product(amounts.values(), repeat=len(prices))))
    levels = 0.875 + moves.cumsum(axis=1)
    is_allowed = ((levels >= 0) & (levels <= 4.563)).all(axis=1) & (abs(levels[:, -1] - 1.814) <= 0.15)
    regimes = {name: {"move": {"gas": amount}} for name, amount in amounts.items()}
    store = traded_at(prices, initial=0.875, max=4.563, final=[1.664, 1.964]).source
    result = dswitch.solve(dswitch.Problem(**store | {"regime": regimes, "cost": {"default": 0}}))
    assert (abs(result.initial_value - (-moves @ prices)[is_allowed].max()) <= result.initial_error).all()
