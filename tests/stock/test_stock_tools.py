import json

import numpy as np
import pytest
import xarray as xr
from contracts import DISCOUNT, REVERSION, random_contract, store
from helpers import black_scholes, claim, plant

import dswitch
from dswitch import InputError, Marginal, Markovian, SolverWarning


@pytest.fixture(scope="module")
def solved():
    return dswitch.solve(store({"final": 0}))


def test_decide_agrees_with_the_grid_and_goes_between_its_levels(solved):
    stored = solved.sel(time=2, regime="run").isel(x=solved.sizes["x"] // 3)
    found = dswitch.decide(solved, 2, {"x": float(stored.x), "gas": stored.gas.values}).sel(regime="run")
    np.testing.assert_allclose([found.value, found.move], [stored.value, stored.move], atol=1e-9)
    assert dswitch.decide(solved, 5, {"x": 0.0, "gas": 1.7}).move == pytest.approx(-1.7)
    with pytest.warns(SolverWarning, match="must be from 0 to 2"):
        stuck = dswitch.decide(solved, 5, {"x": 0.0, "gas": 3})
    assert stuck.value.isnull() and stuck.policy == -1
    with pytest.warns(SolverWarning, match="not a decision date"):
        assert dswitch.decide(solved, 2.5, {"x": 0.0, "gas": 1}).move == 0
    with pytest.raises(InputError, match=r"state\.gas is missing"):
        dswitch.decide(solved, 2, {"x": 0.0})


def test_trigger_prices_are_the_next_dates_expected_sale(solved):
    """Two dates from the end, a unit is worth the discounted expectation of its last price."""
    found = dswitch.boundaries(solved, 4, at={"gas": 1}).to_dataframe().set_index("trade_below")
    worth = np.exp(-DISCOUNT) * (5 + found.x * np.exp(-REVERSION))
    assert found.trade_above.tolist() == ["hold", "sell"]
    assert found.buy_price["buy"] == pytest.approx(worth["buy"], rel=1e-5)
    assert found.sell_price["hold"] == pytest.approx(worth["hold"], rel=1e-5)


def test_simulated_levels_keep_the_limits_and_add_up():
    problem = store({"final": [0.5, 1], "loss": "0.03 * gas", "move": ["-interp(gas, 0, 0.5, 4, 1.5)", 0.8]})
    run = dswitch.simulate(dswitch.solve(problem), 500).sel(regime="run")
    level, move = run.stock.values, run.move.values
    np.testing.assert_allclose(level[1:], 0.97 * level[:-1] + move[:-1], atol=1e-8)
    np.testing.assert_allclose(run.mean_stock[1:], (0.97 * run.mean_stock + run.mean_move)[:-1], atol=1e-8)
    assert (move >= -0.5 - level / 4 - 1e-9).all() and move.max() <= 0.8 + 1e-9
    assert level.min() >= 0 and level[-1].min() >= 0.5 and level[-1].max() <= 1
    price = 5 + run.state.values[:, 0] + 0.1 * (move > 0)
    cash = -(np.exp(-DISCOUNT * np.arange(7))[:, None] * price * move).sum(axis=0)
    np.testing.assert_allclose(run.profit[:64], cash)


def test_the_users_own_path(solved):
    path = xr.Dataset({"x": ("time", [-3.0, -3, 3, 3, 3, 3, 0])}, {"time": np.arange(7.0)})
    assert dswitch.simulate(solved, path).move.values.ravel().tolist() == [1, 1, -2, -1, 0, 0, 0]


@pytest.mark.parametrize("method", [Markovian(), Marginal(paths=1000)], ids=str)
def test_the_picture(method, tmp_path):
    problem = store() if method.name == "markovian" else random_contract(np.random.default_rng(1))
    figure = dswitch.plot(dswitch.solve(problem, method), tmp_path / "store.png")
    assert (
        any("bands" in axes.get_title() for axes in figure.axes) and (tmp_path / "store.png").stat().st_size
    )


def test_a_stock_that_turns_over_often_is_drawn_for_a_few_cycles():
    battery = dswitch.load("battery", {"horizon": 168, "decisions": 168})
    figure = dswitch.plot(dswitch.solve(battery, Markovian(points=20)), time=100)
    spans = {axes.get_xlim() for axes in figure.axes if axes.get_xlabel() == "time"}
    ((first, last),) = spans
    assert 0 < first < 100 < last < 168
    (price,) = (axes.lines[0].get_ydata() for axes in figure.axes if axes.get_ylabel() == "sell price")
    assert 40 < price.mean() < 90  # the price, and not the shock that is the state


def on_a_curve(values, between="step", **changes):
    curve = {"forward": {"times": [0.0, 2.0, 4.0, 6.0], "values": list(values), "between": between}}
    return store(
        {"buy": "forward + x + fee", "sell": "forward + x"},
        curve=curve,
        **{"parameters": {"fee": 0.1}} | changes,
    )


def by_solving_again(make, size):
    up, down = (
        dswitch.solve(make(side * size), Markovian(tolerance=1e-5)).initial_value.values for side in (1, -1)
    )
    return (up - down) / (2 * size)


@pytest.mark.parametrize("between", ["step", "linear"])
@pytest.mark.parametrize("drift", ["-0.3 * x", "0.3 * (forward - 5 - x)"])
def test_deltas_against_bumping_the_curve(between, drift):
    # From near 0.2, today's move is a tie. The value then has a kink, which a bump would straddle.
    values, state = np.array([5.0, 4.6, 5.5, 5.2]), {"x": {"initial": 0.8, "drift": drift, "volatility": 1.0}}
    found = dswitch.sensitivities(dswitch.solve(on_a_curve(values, between, state=state)), curve="forward")
    assert found.period.values.tolist() == [0, 2, 4, 6][: 3 + (between == "linear")]

    def value(row, size):
        problem = on_a_curve(values + size * np.eye(4)[row], between, state=state)
        return dswitch.solve(
            problem, Markovian(points=300, steps=48, extent={"x": (-7, 7)})
        ).initial_value.item()

    bumped = [(value(row, 0.02) - value(row, -0.02)) / 0.04 for row in range(found.sizes["period"])]
    assert np.abs(found.delta[0] - bumped).max() < 0.03 * np.abs(bumped).max()


def test_deltas_by_calendar_periods_are_the_hours_in_them():
    curve = {"power": {"times": [0.0, 1.0], "values": [50.0, 60.0]}}
    problem = claim(
        {"x": {"initial": 0, "volatility": 1}},
        0,
        "365 * (power + x)",
        start="2027-01-15",
        horizon="60 / 365",
        curve=curve,
    )
    result = dswitch.solve(problem)
    months = dswitch.sensitivities(result, curve="power", by="month", paths=8)
    assert months.period.dt.month.values.tolist() == [1, 2, 3]
    np.testing.assert_allclose(months.delta[0], [17, 28, 15], rtol=1e-6)
    weeks = dswitch.sensitivities(result, curve="power", by="week", paths=8)
    np.testing.assert_allclose(weeks.delta[0], [3, *[7] * 8, 1], rtol=1e-6)
    with pytest.raises(InputError, match="Did you mean 'power'"):
        dswitch.sensitivities(result, curve="powr")


def test_derivatives_by_parameters_against_black_and_scholes(tmp_path):
    state = {"s": {"initial": "spot", "volatility": "sigma * s"}}
    parameters = {"spot": 100, "sigma": 0.2, "rate": 0.05}
    dswitch.solve(
        claim(state, "max(s - 100, 0)", discount="rate", parameters=parameters), store=tmp_path / "r"
    )
    found = dswitch.sensitivities(tmp_path / "r", parameters=list(parameters)).sel(regime="only")
    value, delta = black_scholes(100, 100, 0.2)
    vega = (black_scholes(100, 100, 0.2001)[0] - value) / 1e-4
    exact = np.exp(-0.05) * np.array([delta, vega, -value])
    assert (np.abs(found.sensitivity - exact) < 4 * found.standard_error).all()
    assert (found.standard_error < 0.01 * np.abs(exact)).all()


def test_a_derivative_that_one_run_cannot_give():
    result = dswitch.solve(store({"max": "size"}, parameters={"size": 4}))
    with pytest.raises(InputError, match=r"stock\.gas\.max depends on size"):
        dswitch.sensitivities(result, parameters=["size"])
    with pytest.raises(InputError, match="no curve"):
        dswitch.sensitivities(dswitch.solve(plant()), curve="forward")


def test_the_slope_in_the_initial_state(solved):
    def moved(size):
        return store(
            {"final": 0}, state={"x": {"initial": 0.2 + size, "drift": "-0.3 * x", "volatility": 1.0}}
        )

    assert dswitch.sensitivities(solved).sensitivity.values[0] == pytest.approx(
        by_solving_again(moved, 0.01), rel=0.01
    )


@pytest.mark.slow
def test_the_commands(cli):
    status, out, _ = cli("solve", "storage", "-o", "s.zarr", "--tolerance", "1e-2")
    assert status == 0 and "Intrinsic" in out
    assert "Mean level" in cli("simulate", "s.zarr", "--paths", 50)[1]
    found = json.loads(
        cli("sensitivities", "s.zarr", "--curve", "forward", "--by", "quarter", "--paths", 100, "--json")[1]
    )
    assert found["period"] == ["2027-04-01", "2027-07-01", "2027-10-01", "2028-01-01"]
    assert found["delta"]["run"][0] < 0 < found["delta"]["run"][-1]
    assert "sigma" in cli("sensitivities", "s.zarr", "--parameters", "sigma", "--paths", 20)[1]
